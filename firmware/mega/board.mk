# This bootloader erases page by page, and refuses a chip erase.
MCU_mega := atmega2560
AVRDUDE_mega := -c wiring -D
