/* The Nano has the Uno's chip and pin numbers. */
#pragma once

#include "../uno/pins.h"
