/* ATmega328P. Pin A is OC1A on PB1 (D9), and pin B is OC1B on PB2 (D10). */
#pragma once

#define SWITCH_DDR DDRB
#define SWITCH_PINS (_BV(DDB1) | _BV(DDB2))
#define SERIAL_RX_VECTOR USART_RX_vect
