#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "harness.h"

void fail(const char *reason)
{
    fprintf(stderr, "%s\n", reason);
    exit(EXIT_FAILURE);
}

void queue_add(struct queue *queue, const void *bytes, size_t size)
{
    if (queue->size + size >= queue->room) {
        queue->room = 2 * (queue->size + size) + 1;
        queue->bytes = realloc(queue->bytes, queue->room);
        if (!queue->bytes)
            fail("out of memory");
    }
    memcpy(queue->bytes + queue->size, bytes, size);
    queue->size += size;
}

void queue_drop(struct queue *queue, size_t size)
{
    queue->size -= size;
    if (queue->size)
        memmove(queue->bytes, queue->bytes + size, queue->size);
}

void *find_peripheral(avr_t *avr, uint32_t ioctl)
{
    for (avr_io_t *io = avr->io_port; io; io = io->next)
        if (io->irq_ioctl_get == ioctl)
            return io;
    fail("simavr's model of this chip lacks a peripheral");
}
