/* The wire to the UART. Bytes come at the host's baud rate whether or not the firmware is ready. */
#include <avr_uart.h>
#include <stdlib.h>

#include "harness.h"

#define BITS_PER_BYTE 10
#define HOST_BYTE_CYCLES 1389 /* 115200 baud */
#define BAUD_TOLERANCE_PERCENT 3
#define RECEIVER_DEPTH 3 /* two buffered and one being shifted in; simavr would hold 63 */

struct queue serial_output;

static avr_t *chip;
static avr_uart_t *uart;
static struct queue input;
static uint64_t next_byte_cycle;

static int board_byte_cycles(void)
{
    int divisor = 1 + (avr_regbit_get(chip, uart->ubrrh) << 8 | avr_regbit_get(chip, uart->ubrrl));
    return BITS_PER_BYTE * divisor * (avr_regbit_get(chip, uart->u2x) ? 8 : 16);
}

static avr_cycle_count_t begin_byte(avr_t *avr, avr_cycle_count_t when, void *unused)
{
    (void)avr, (void)when, (void)unused;
    int byte_cycles = board_byte_cycles();
    int error_cycles = abs(byte_cycles - HOST_BYTE_CYCLES);
    int held = (uart->input.write - uart->input.read) & (uart_fifo_fifo_size - 1);
    uart->cycles_per_byte = byte_cycles; /* simavr counts a parity bit that is not there */
    if (100 * error_cycles <= BAUD_TOLERANCE_PERCENT * HOST_BYTE_CYCLES && held < RECEIVER_DEPTH)
        avr_raise_irq(uart->io.irq + UART_IRQ_INPUT, input.bytes[0]);
    queue_drop(&input, 1);
    next_byte_cycle += HOST_BYTE_CYCLES;
    return input.size ? next_byte_cycle : 0;
}

static void schedule(void)
{
    uint64_t wait = next_byte_cycle > chip->cycle ? next_byte_cycle - chip->cycle : 0;
    if (input.size)
        avr_cycle_timer_register(chip, wait, begin_byte, NULL);
}

static void on_output(avr_irq_t *irq, uint32_t value, void *unused)
{
    (void)irq, (void)unused;
    queue_add(&serial_output, &(uint8_t){(uint8_t)value}, 1);
}

void serial_attach(avr_t *avr)
{
    chip = avr;
    uart = find_peripheral(avr, AVR_IOCTL_UART_GETIRQ('0'));
    uart->flags = 0; /* neither print the output nor sleep in real time when polled */
    avr_irq_register_notify(uart->io.irq + UART_IRQ_OUTPUT, on_output, NULL);
}

void serial_feed(uint64_t cycle, const uint8_t *bytes, size_t size)
{
    if (!input.size && next_byte_cycle < cycle)
        next_byte_cycle = cycle;
    queue_add(&input, bytes, size);
    schedule();
}

void serial_resume(void)
{
    size_t missed = 0;
    for (; missed < input.size && next_byte_cycle < chip->cycle; missed++)
        next_byte_cycle += HOST_BYTE_CYCLES;
    queue_drop(&input, missed);
    schedule();
}
