/* The serial port: 115200 baud, 8N1, with 255 bytes of input buffered. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

void uart_start(void);
bool uart_has_input(void);
uint8_t uart_take(void);
