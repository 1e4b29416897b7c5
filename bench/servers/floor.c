// The plain C baseline: one thread, level-triggered epoll, no runtime. Linux, loopback only.
//
//   floor echo PORT         one recv and one send per event
//   floor relay PORT TO     relay to port TO by copying
//   floor splice PORT TO    relay to port TO through a pipe
//
// Sends block and an end closes both ways, so it is a yardstick for the load generator and nothing more.
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { MAX_FD = 1 << 16, BACKLOG = 4096, MAX_EVENTS = 512, BUFFER_BYTES = 1 << 18, PIPE_BYTES = 1 << 20 };

static int peers[MAX_FD];  // 0 once closed
static int pipe_ends[2];
static int poller;

static void check(bool succeeded, const char* call) {
  if (succeeded) return;
  perror(call);
  _exit(1);
}

static struct sockaddr_in loopback(const char* port) {
  return (struct sockaddr_in){
      .sin_family = AF_INET, .sin_port = htons(strtol(port, NULL, 10)), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

static void enable(int fd, int level, int option) {
  const int on = 1;
  check(setsockopt(fd, level, option, &on, sizeof on) == 0, "setsockopt");
}

static void watch(int fd, int peer) {
  struct epoll_event event = {.events = EPOLLIN, .data.fd = fd};
  check(fd < MAX_FD && epoll_ctl(poller, EPOLL_CTL_ADD, fd, &event) == 0, "epoll_ctl");
  peers[fd] = peer;
}

static int listen_on(const char* port) {
  struct sockaddr_in address = loopback(port);
  int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
  enable(fd, SOL_SOCKET, SO_REUSEADDR);
  enable(fd, IPPROTO_TCP, TCP_NODELAY);
  check(bind(fd, (struct sockaddr*)&address, sizeof address) == 0 && listen(fd, BACKLOG) == 0, "listen");
  return fd;
}

static int connect_to(const char* port) {
  struct sockaddr_in address = loopback(port);
  int fd = socket(AF_INET, SOCK_STREAM, 0);
  enable(fd, IPPROTO_TCP, TCP_NODELAY);
  check(connect(fd, (struct sockaddr*)&address, sizeof address) == 0, "connect");
  return fd;
}

static void accept_all(int listener, const char* upstream_port) {
  for (int fd = -1; (fd = accept(listener, NULL, NULL)) >= 0;) {
    int peer = upstream_port ? connect_to(upstream_port) : fd;
    watch(fd, peer);
    if (peer != fd) watch(peer, fd);
  }
}

// Both ways to forward return whether the connection goes on.
static bool forward_by_copy(int from) {
  static char buffer[BUFFER_BYTES];
  long count = recv(from, buffer, sizeof buffer, MSG_DONTWAIT);
  if (count < 0) return errno == EAGAIN;
  return count > 0 && send(peers[from], buffer, count, 0) == count;
}

static bool forward_by_splice(int from) {
  long count = splice(from, NULL, pipe_ends[1], NULL, PIPE_BYTES, SPLICE_F_NONBLOCK);
  if (count < 0) return errno == EAGAIN;
  for (long left = count; left > 0;) {
    long sent = splice(pipe_ends[0], NULL, peers[from], NULL, left, 0);
    if (sent <= 0) _exit(0);  // The load has gone, and the one pipe holds its bytes.
    left -= sent;
  }
  return count > 0;
}

static void close_pair(int fd) {
  int peer = peers[fd];
  peers[fd] = peers[peer] = 0;
  if (peer != fd) close(peer);
  close(fd);
}

int main(int argc, char** argv) {
  if (argc < 3) {
    (void)fputs("usage: floor echo|relay|splice PORT [TO]\n", stderr);
    return 2;
  }
  bool (*forward)(int) = strcmp(argv[1], "splice") == 0 ? forward_by_splice : forward_by_copy;
  (void)signal(SIGPIPE, SIG_IGN);
  check(pipe(pipe_ends) == 0 && fcntl(pipe_ends[0], F_SETPIPE_SZ, PIPE_BYTES) > 0, "pipe");
  poller = epoll_create1(0);
  int listener = listen_on(argv[2]);
  watch(listener, 0);

  for (struct epoll_event events[MAX_EVENTS];;) {
    int ready = epoll_wait(poller, events, MAX_EVENTS, -1);
    for (int i = 0; i < ready; i++) {
      int fd = events[i].data.fd;
      if (fd == listener) {
        accept_all(listener, argv[3]);
      } else if (peers[fd] && !forward(fd)) {
        close_pair(fd);
      }
    }
  }
}
