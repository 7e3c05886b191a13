/* ATmega2560. Pin A is OC1A on PB5 (D11), and pin B is OC1B on PB6 (D12). */
#pragma once

#define SWITCH_DDR DDRB
#define SWITCH_PINS (_BV(DDB5) | _BV(DDB6))
#define SERIAL_RX_VECTOR USART0_RX_vect
