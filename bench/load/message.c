// Makes the messages, and checks that what comes back is what was sent.
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "load.h"

static char* allocate(long size) {
  char* bytes = malloc(size);
  if (!bytes) fail_call("malloc");
  return bytes;
}

Message make_lines(long bytes, long count) {
  Message lines = {allocate(bytes * count), bytes * count};
  for (long i = 0; i < lines.size; i++) lines.bytes[i] = (char)(i % bytes == bytes - 1 ? '\n' : 'a' + i % 23);
  return lines;
}

// One binary WebSocket frame (RFC 6455, section 5.2). A client's frames are masked, and a server's are not.
Message make_frame(Message payload, bool masked) {
  static const char key[4] = {0x1b, 0x2c, 0x3d, 0x4e};
  enum { FINAL_BINARY = 0x82, MASKED = 0x80, LENGTH_16 = 126, LENGTH_64 = 127, MAX_HEAD = 14 };
  long length = payload.size;
  int length_bits = 0;
  if (payload.size > UINT16_MAX) {
    length = LENGTH_64;
    length_bits = 64;
  } else if (payload.size >= LENGTH_16) {
    length = LENGTH_16;
    length_bits = 16;
  }

  char* frame = allocate(MAX_HEAD + payload.size);
  long size = 0;
  frame[size++] = (char)FINAL_BINARY;
  frame[size++] = (char)(length | (masked ? MASKED : 0));
  for (int shift = length_bits - 8; shift >= 0; shift -= 8) frame[size++] = (char)(payload.size >> shift);
  for (int i = 0; masked && i < 4; i++) frame[size++] = key[i];
  for (long i = 0; i < payload.size; i++) frame[size++] = (char)(payload.bytes[i] ^ (masked ? key[i % 4] : 0));
  return (Message){frame, size};
}

void send_whole(int fd, Message message) {
  if (link_send(fd, message.bytes, message.size, 0) != message.size) fail_call("send");
}

long receive_part(int fd, Message expected, long offset) {
  static char input[CHUNK];
  long count = link_receive(fd, input, sizeof input);
  if (count < 0) fail_call("recv");
  if (offset + count > expected.size || memcmp(input, expected.bytes + offset, count) != 0) {
    fail("the bytes received differ from those sent");
  }
  return count;
}

void receive_whole(int fd, Message expected) {
  for (long received = 0; received < expected.size;) {
    long count = receive_part(fd, expected, received);
    if (count == 0) fail("the server closed early");
    received += count;
  }
}
