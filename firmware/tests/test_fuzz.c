/* Seeded fuzzing of the parser. The sanitizers catch what the checks do not. */
#include "commands.h"
#include "fake_board.h"
#include "player.h"

#define ROUNDS 50000

static uint32_t random_below(uint32_t limit)
{
    static uint32_t xorshift = 1;
    xorshift ^= xorshift << 13;
    xorshift ^= xorshift >> 17;
    xorshift ^= xorshift << 5;
    return xorshift % limit;
}

/* Mostly of a size that the kind takes, and rich in zeros, so that many are accepted. */
static struct wire random_command(uint8_t sequence)
{
    static const uint8_t sizes[] = {0, 0, 0, 2, 1, 40, 8, 10, 1, 0};
    uint8_t kind = random_below(sizeof sizes), payload[FRAME_MAX_PAYLOAD_BYTES];
    uint8_t size = random_below(4) ? sizes[kind] : random_below(sizeof payload + 1);
    for (uint8_t at = 0; at < size; at++)
        payload[at] = random_below(2) ? 0 : random_below(random_below(2) ? 8 : 256);
    return encode(kind, sequence, payload, size);
}

static void feed(struct wire wire)
{
    for (uint8_t at = 0; at < wire.size; at++)
        commands_receive(wire.bytes[at]);
}

static void feed_damage(void)
{
    struct wire wire = random_command(host_sequence + 1);
    switch (random_below(3)) {
    case 0:
        for (uint32_t left = random_below(600); left; left--)
            commands_receive(random_below(256));
        return;
    case 1:
        wire.size = random_below(wire.size - 1);
        break;
    default:
        wire.bytes[1 + random_below(wire.size - 2)] ^= 1 << random_below(8);
    }
    feed(wire);
}

static void test_c5_damaged_input_leaves_the_pattern_undisturbed(void)
{
    start_board();
    CHECK(COMMAND(KIND_LOAD, LE16(0), 0xE4) == REFUSAL_NONE);
    CHECK(COMMAND(KIND_SWAP, LE16(3), LE16(0x8000), LE32(1280)) == REFUSAL_NONE);
    player_next_lap();
    uint8_t sequence = host_sequence;
    for (int slot = 1; slot <= ROUNDS; slot++) {
        feed_damage();
        commands_receive(0);
        struct lap lap = player_next_lap();
        CHECK(lap.levels == slot % 3 && lap.cycles == 1280 + (slot % 2 == 0));
    }
    CHECK(COMMAND(KIND_HOLD, 4) == REFUSAL_NONE && host_sequence == (uint8_t)(sequence + 1));
    CHECK(player_next_lap().levels == 3);
}

static void test_no_intact_frame_makes_a_lap_too_short_for_the_timer(void)
{
    start_board();
    int swapping = 0, slewing = 0;
    for (int round = 0; round < ROUNDS; round++) {
        feed(random_command(host_sequence + 1));
        COMMAND(KIND_STATUS, 0);
        swapping += !!(player_state() & STATE_SWAPPING);
        slewing += !!(player_state() & STATE_SLEWING);
        for (uint32_t laps = random_below(200); laps; laps--) {
            struct lap lap = player_next_lap();
            CHECK(lap.cycles >= MIN_SLOT_CYCLES - MIN_SLOT_CYCLES / 4 && lap.levels <= 3);
        }
        commands_report();
    }
    CHECK(swapping > 100 && slewing > 100);
}

int main(void)
{
    test_c5_damaged_input_leaves_the_pattern_undisturbed();
    test_no_intact_frame_makes_a_lap_too_short_for_the_timer();
    puts("fuzz: passed");
    return EXIT_SUCCESS;
}
