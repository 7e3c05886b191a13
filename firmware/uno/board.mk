MCU_uno := atmega328p
AVRDUDE_uno := -c arduino
