/* What the core needs from a board. The board in turn calls commands.h and player_next_lap. */
#pragma once

#include <stdint.h>

/* Keep the timer's interrupt out, and let it in again. Never nested; compiler barriers. */
void board_lock(void);
void board_unlock(void);

/* Send one byte. May wait, as long as input is buffered meanwhile. */
void board_send(uint8_t byte);

/* Memory that outlasts power, 0xFF when blank. Writing may wait, and skips an unchanged byte. */
uint8_t board_eeprom_read(uint8_t address);
void board_eeprom_write(uint8_t address, uint8_t byte);
