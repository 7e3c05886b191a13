#include "fake_board.h"

#include <string.h>

#include "board.h"
#include "commands.h"

bool eeprom_worn_out;
uint8_t host_sequence;

static uint8_t eeprom[1 + MAX_IDENTITY_BYTES + 1];
static struct wire sent; /* the last frame */
static bool locked;

void board_lock(void)
{
    CHECK(!locked);
    locked = true;
}

void board_unlock(void)
{
    CHECK(locked);
    locked = false;
}

void board_send(uint8_t byte)
{
    CHECK(!locked);
    if (sent.size > 1 && sent.bytes[sent.size - 1] == 0)
        sent.size = 0;
    sent.bytes[sent.size++] = byte;
}

uint8_t board_eeprom_read(uint8_t address)
{
    return eeprom[address];
}

void board_eeprom_write(uint8_t address, uint8_t byte)
{
    CHECK(!locked);
    if (!eeprom_worn_out)
        eeprom[address] = byte;
}

struct wire encode(uint8_t kind, uint8_t sequence, const uint8_t *payload, uint8_t size)
{
    frame_send(&(struct frame){PROTOCOL_VERSION, kind, sequence, size, payload});
    return sent;
}

uint8_t command(uint8_t kind, const uint8_t *payload, uint8_t size)
{
    struct wire wire = encode(kind, host_sequence + 1, payload, size);
    for (uint8_t at = 0; at < wire.size; at++)
        commands_receive(wire.bytes[at]);

    struct frame reply = {0};
    for (uint8_t at = 0; at < sent.size; at++)
        frame_receive(sent.bytes[at], &reply);
    CHECK(reply.kind >= KIND_REPORT && reply.size >= 2);
    host_sequence = reply.sequence;
    return reply.payload[1];
}

void start_board(void)
{
    eeprom_worn_out = false;
    memset(eeprom, 0xFF, sizeof eeprom);
    commands_init();
    CHECK(command(KIND_HELLO, eeprom, 0) == REFUSAL_NONE);
    CHECK(COMMAND(KIND_LEVELS, 0xE4) == REFUSAL_NONE);
}
