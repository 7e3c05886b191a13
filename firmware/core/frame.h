/* Frames on the wire: a zero, COBS of (version, kind, sequence, payload, CRC), a zero. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "protocol.h"

#define FRAME_HEADER_BYTES 3
#define FRAME_CRC_BYTES 2
#define FRAME_MAX_PAYLOAD_BYTES (2 + CHUNK_BYTES)
/* Below 254 bytes, COBS adds exactly one. */
#define FRAME_MAX_STUFFED_BYTES (1 + FRAME_HEADER_BYTES + FRAME_MAX_PAYLOAD_BYTES + FRAME_CRC_BYTES)

struct frame {
    uint8_t version, kind, sequence, size;
    const uint8_t *payload;
};

/* Take one byte. True if it ends an intact frame, whose payload lasts until the next call. */
bool frame_receive(uint8_t byte, struct frame *frame);

void frame_send(const struct frame *frame);

/* CRC-16/CCITT-FALSE, which is Python's binascii.crc_hqx(bytes, 0xFFFF). */
uint16_t frame_crc(const uint8_t *bytes, uint8_t size);
