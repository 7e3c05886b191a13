/* Unit tests of the portable core. */
#include <string.h>

#include "board.h"
#include "commands.h"
#include "fake_board.h"
#include "player.h"
#include "settings.h"

/* Modes 1, 2, 3, 4, playing by the time this returns. */
static void play_four_modes(uint32_t cycles, uint16_t fraction)
{
    start_board();
    CHECK(COMMAND(KIND_LOAD, LE16(0), 0xE4) == REFUSAL_NONE);
    CHECK(COMMAND(KIND_SWAP, LE16(4), LE16(fraction), LE32(cycles)) == REFUSAL_NONE);
    CHECK(player_next_lap().levels == 0);
}

static void test_crc_has_the_catalogued_check_value(void)
{
    CHECK(frame_crc((const uint8_t *)"123456789", 9) == 0x29B1);
}

static void test_every_payload_size_survives_the_wire(void)
{
    uint8_t payload[FRAME_MAX_PAYLOAD_BYTES];
    for (size_t at = 0; at < sizeof payload; at++)
        payload[at] = at % 7 < 2 ? 0 : (uint8_t)at;
    for (uint8_t size = 0; size <= sizeof payload; size++) {
        struct wire wire = encode(KIND_LOAD, size, payload, size);
        struct frame frame;
        for (uint8_t at = 0; at < wire.size; at++)
            CHECK(frame_receive(wire.bytes[at], &frame) == (at == wire.size - 1));
        CHECK(frame.sequence == size && frame.size == size);
        CHECK(memcmp(frame.payload, payload, size) == 0);
    }
}

static void test_c9_fractions_add_up_exactly(void)
{
    play_four_modes(1280, 12345);
    uint64_t cycles = 0;
    for (int slot = 0; slot < 65536; slot++)
        cycles += player_next_lap().cycles;
    CHECK(cycles == 1280ULL * 65536 + 12345);
}

static void test_a_long_slot_is_whole_and_has_no_short_lap(void)
{
    const uint32_t lengths[] = {65535, 65536, 65537, 98303, 98304, MAX_SLOT_CYCLES};
    for (size_t n = 0; n < sizeof lengths / sizeof *lengths; n++) {
        play_four_modes(lengths[n], 0);
        uint32_t cycles = 0;
        struct lap lap;
        do {
            lap = player_next_lap();
            CHECK(lap.cycles >= 32768);
            cycles += lap.cycles;
        } while (lap.levels == 0);
        CHECK(cycles == lengths[n] && lap.levels == 1);
    }
}

static void test_a_delay_takes_a_quarter_of_each_slot(void)
{
    play_four_modes(1000, 0);
    CHECK(COMMAND(KIND_TRIM, LE32(-600), LE16(0), LE32(0)) == REFUSAL_NONE);
    const uint16_t expected[] = {750, 750, 900, 1000};
    for (int slot = 0; slot < 4; slot++) {
        CHECK(!(player_state() & STATE_SLEWING) == (slot == 3));
        CHECK(player_next_lap().cycles == expected[slot]);
    }
}

static void test_delays_cannot_overflow(void)
{
    play_four_modes(1000, 0);
    for (long step = 1; step < 1000; step++) {
        uint8_t refusal = COMMAND(KIND_TRIM, LE32(MAX_DELAY_CYCLES), LE16(0), LE32(0));
        CHECK(refusal == (step * MAX_DELAY_CYCLES <= 1L << 30 ? REFUSAL_NONE : REFUSAL_BUSY));
    }
}

static void test_a_blank_board_drives_nothing_and_a_used_one_starts_in_mode_1(void)
{
    start_board();
    CHECK(COMMAND(KIND_LEVELS, 0x06) == REFUSAL_NONE);
    commands_init();
    CHECK(player_next_lap().levels == 2);
    board_eeprom_write(0, SETTINGS_BLANK);
    commands_init();
    CHECK(player_next_lap().levels == LEVELS_UNDRIVEN);
}

static void test_an_identity_that_does_not_stay_is_refused(void)
{
    start_board();
    eeprom_worn_out = true;
    CHECK(COMMAND(KIND_IDENTITY, 'r', 'x') == REFUSAL_EEPROM);
}

int main(void)
{
    test_crc_has_the_catalogued_check_value();
    test_every_payload_size_survives_the_wire();
    test_c9_fractions_add_up_exactly();
    test_a_long_slot_is_whole_and_has_no_short_lap();
    test_a_delay_takes_a_quarter_of_each_slot();
    test_delays_cannot_overflow();
    test_a_blank_board_drives_nothing_and_a_used_one_starts_in_mode_1();
    test_an_identity_that_does_not_stay_is_refused();
    puts("core: passed");
    return EXIT_SUCCESS;
}
