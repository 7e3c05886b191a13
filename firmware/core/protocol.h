/* The constants of the serial protocol, as in antenna_ctrl/protocol.py. */
#pragma once

#define PROTOCOL_VERSION 1
#define MAX_SLOTS 2048
#define MAX_MODES 4
#define SLOTS_PER_BYTE 4
#define PATTERN_BYTES (MAX_SLOTS / SLOTS_PER_BYTE)
#define CHUNK_BYTES 96
#define MAX_IDENTITY_BYTES 32

/* Cycles of a 16 MHz clock: 40 µs less 1%, 50 ms plus 1%, and 0.2 s. */
#define MIN_SLOT_CYCLES 633UL
#define MAX_SLOT_CYCLES 808000UL
#define MAX_DELAY_CYCLES 3200000L

enum kind {
    KIND_HELLO = 0x01,
    KIND_STATUS = 0x02,
    KIND_IDENTITY = 0x03,
    KIND_LEVELS = 0x04,
    KIND_LOAD = 0x05,
    KIND_SWAP = 0x06,
    KIND_TRIM = 0x07,
    KIND_HOLD = 0x08,
    KIND_REPORT = 0x80,
    KIND_WELCOME = 0x81,
};

enum state {
    STATE_GREETED = 0x01,
    STATE_SWAPPING = 0x02,
    STATE_SLEWING = 0x04,
    STATE_PINS_DUE = 0x08,
};

enum refusal {
    REFUSAL_NONE = 0,
    REFUSAL_VERSION = 1,
    REFUSAL_UNKNOWN = 2,
    REFUSAL_MALFORMED = 3,
    REFUSAL_BUSY = 4,
    REFUSAL_EEPROM = 5,
};
