#include "frame.h"

#include <string.h>

#include "board.h"

static uint8_t received[FRAME_MAX_STUFFED_BYTES];
static uint8_t received_size; /* one more than fits marks a frame that is too long */

uint16_t frame_crc(const uint8_t *bytes, uint8_t size)
{
    uint16_t crc = 0xFFFF;
    while (size--) {
        /* Eight steps of division by x^16 + x^12 + x^5 + 1 at once. */
        uint16_t quotient = (uint8_t)(crc >> 8 ^ *bytes++);
        quotient ^= quotient >> 4;
        crc = (uint16_t)(crc << 8 ^ quotient << 12 ^ quotient << 5 ^ quotient);
    }
    return crc;
}

/* Each COBS code is the distance to the next, and all but the first stand for a zero. */
static bool restore_zeros(uint8_t size)
{
    uint16_t at = 0;
    while (at < size) {
        uint8_t distance = received[at];
        received[at] = 0;
        at += distance;
    }
    return at == size;
}

bool frame_receive(uint8_t byte, struct frame *frame)
{
    if (byte) {
        if (received_size < sizeof received)
            received[received_size] = byte;
        if (received_size <= sizeof received)
            received_size++;
        return false;
    }
    uint8_t size = received_size;
    received_size = 0;
    if (size <= FRAME_HEADER_BYTES + FRAME_CRC_BYTES || size > sizeof received)
        return false;
    if (!restore_zeros(size))
        return false;

    const uint8_t *body = received + 1;
    size -= 1 + FRAME_CRC_BYTES;
    if (frame_crc(body, size) != (body[size] | (uint16_t)body[size + 1] << 8))
        return false;
    *frame = (struct frame){
        .version = body[0],
        .kind = body[1],
        .sequence = body[2],
        .size = size - FRAME_HEADER_BYTES,
        .payload = body + FRAME_HEADER_BYTES,
    };
    return true;
}

void frame_send(const struct frame *frame)
{
    uint8_t stuffed[FRAME_MAX_STUFFED_BYTES] = {0, frame->version, frame->kind, frame->sequence};
    uint8_t *body = stuffed + 1;
    memcpy(body + FRAME_HEADER_BYTES, frame->payload, frame->size);
    uint8_t body_size = FRAME_HEADER_BYTES + frame->size;
    uint16_t crc = frame_crc(body, body_size);
    body[body_size] = (uint8_t)crc;
    body[body_size + 1] = (uint8_t)(crc >> 8);

    uint8_t size = 1 + body_size + FRAME_CRC_BYTES;
    for (uint8_t at = size, next_zero = size; at--;) {
        if (!stuffed[at]) {
            stuffed[at] = next_zero - at;
            next_zero = at;
        }
    }
    board_send(0);
    for (uint8_t at = 0; at < size; at++)
        board_send(stuffed[at]);
    board_send(0);
}
