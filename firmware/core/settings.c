#include "settings.h"

#include "board.h"
#include "protocol.h"

#define LEVELS_ADDRESS 0
#define IDENTITY_ADDRESS 1 /* up to the first byte that is not printable */

static bool printable(uint8_t byte)
{
    return ' ' <= byte && byte <= '~';
}

uint8_t settings_levels(void)
{
    return board_eeprom_read(LEVELS_ADDRESS);
}

void settings_store_levels(uint8_t packed)
{
    board_eeprom_write(LEVELS_ADDRESS, packed);
}

uint8_t settings_identity(uint8_t *identity)
{
    uint8_t size = 0;
    for (; size < MAX_IDENTITY_BYTES; size++) {
        identity[size] = board_eeprom_read(IDENTITY_ADDRESS + size);
        if (!printable(identity[size]))
            break;
    }
    return size;
}

uint8_t settings_store_identity(const uint8_t *identity, uint8_t size)
{
    if (size > MAX_IDENTITY_BYTES)
        return REFUSAL_MALFORMED;
    for (uint8_t at = 0; at < size; at++)
        if (!printable(identity[at]))
            return REFUSAL_MALFORMED;
    for (uint8_t at = 0; at <= size; at++) {
        uint8_t byte = at < size ? identity[at] : SETTINGS_BLANK;
        board_eeprom_write(IDENTITY_ADDRESS + at, byte);
        if (board_eeprom_read(IDENTITY_ADDRESS + at) != byte)
            return REFUSAL_EEPROM;
    }
    return REFUSAL_NONE;
}
