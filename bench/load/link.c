// How bytes cross a dialled connection: as they are, or in the build with WITH_TLS through OpenSSL. Far ends stay
// plain.
#include <sys/socket.h>
#include <unistd.h>

#include "load.h"

#ifdef WITH_TLS
#include <openssl/ssl.h>

static SSL* sessions[MAX_FD];

// One cipher and one group, so that every server does the same cryptography. The certificate is not verified.
void link_open(int fd) {
  static SSL_CTX* context;
  if (!context) {
    context = SSL_CTX_new(TLS_client_method());
    SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION);
    SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256");
    SSL_CTX_set1_groups_list(context, "X25519");
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE);
  }
  if (fd >= MAX_FD) fail("too many connections");
  sessions[fd] = SSL_new(context);
  if (!SSL_set_fd(sessions[fd], fd) || SSL_connect(sessions[fd]) != 1) fail("the TLS handshake failed");
}

// OpenSSL leaves the socket's errno as it is.
long link_send(int fd, const char* bytes, long size, int flags) {
  if (!sessions[fd]) return send(fd, bytes, size, flags);
  long sent = 0;
  for (int count = 0; sent < size && (count = SSL_write(sessions[fd], bytes + sent, (int)(size - sent))) > 0;) {
    sent += count;
  }
  return sent > 0 ? sent : -1;
}

long link_receive(int fd, char* target, long size) {
  return sessions[fd] ? SSL_read(sessions[fd], target, (int)size) : recv(fd, target, size, 0);
}

int link_end(int fd) { return SSL_shutdown(sessions[fd]) < 0 ? -1 : shutdown(fd, SHUT_WR); }

void link_close(int fd) {
  SSL_free(sessions[fd]);
  sessions[fd] = NULL;
  close(fd);
}
#else
void link_open(int fd) { (void)fd; }

long link_send(int fd, const char* bytes, long size, int flags) { return send(fd, bytes, size, flags); }

long link_receive(int fd, char* target, long size) { return recv(fd, target, size, 0); }

int link_end(int fd) { return shutdown(fd, SHUT_WR); }

void link_close(int fd) { close(fd); }
#endif
