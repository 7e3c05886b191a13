# A Nano with the old bootloader also needs FLASH_BAUD=57600.
MCU_nano := atmega328p
AVRDUDE_nano := -c arduino
