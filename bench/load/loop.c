// The sockets and the event loop that every mode shares.
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <stddef.h>
#include <sys/epoll.h>

#include "load.h"

enum { BACKLOG = 4096, MAX_EVENTS = 512, SOURCE_ADDRESSES = 64 };

static int poller = -1;
static int sink = -1;
static bool far_ends[MAX_FD];

static struct sockaddr_in address_of(in_addr_t host, int port) {
  return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(host)};
}

static void enable(int fd, int level, int option) {
  const int on = 1;
  if (setsockopt(fd, level, option, &on, sizeof on)) fail_call("setsockopt");
}

static int open_socket(int flags) {
  int fd = socket(AF_INET, SOCK_STREAM | flags, 0);
  if (fd < 0) fail_call("socket");
  enable(fd, IPPROTO_TCP, TCP_NODELAY);  // Accepted sockets inherit it.
  return fd;
}

void open_loop(void) {
  poller = epoll_create1(0);
  if (poller < 0) fail_call("epoll_create1");
  if (!settings.sink_port) return;
  struct sockaddr_in address = address_of(INADDR_LOOPBACK, settings.sink_port);
  sink = open_socket(SOCK_NONBLOCK);
  enable(sink, SOL_SOCKET, SO_REUSEADDR);
  if (bind(sink, (struct sockaddr*)&address, sizeof address) || listen(sink, BACKLOG)) fail_call("listen");
  watch(sink, EPOLLIN);
}

// Connects from 127.0.0.2 and up in turn. From one address, churn would leave every port in TIME_WAIT.
int dial(void) {
  static unsigned dialed;
  struct sockaddr_in from = address_of(INADDR_LOOPBACK + 1 + dialed++ % SOURCE_ADDRESSES, 0);
  struct sockaddr_in to = address_of(INADDR_LOOPBACK, settings.port);
  int fd = open_socket(0);
  enable(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT);
  if (bind(fd, (struct sockaddr*)&from, sizeof from)) fail_call("bind");
  if (connect(fd, (struct sockaddr*)&to, sizeof to)) fail_call("connect");
  link_open(fd);
  if (fd < MAX_FD) far_ends[fd] = false;
  return fd;
}

static void control(int operation, int fd, uint32_t events) {
  struct epoll_event event = {.events = events, .data.fd = fd};
  if (fd >= MAX_FD) fail("too many connections");
  if (epoll_ctl(poller, operation, fd, &event)) fail_call("epoll_ctl");
}

void watch(int fd, uint32_t events) { control(EPOLL_CTL_ADD, fd, events); }

void rewatch(int fd, uint32_t events) { control(EPOLL_CTL_MOD, fd, events); }

void accept_far_ends(void) {
  if (sink < 0) return;
  for (int fd = -1; (fd = accept(sink, NULL, NULL)) >= 0;) {
    watch(fd, EPOLLIN);
    far_ends[fd] = true;
  }
  if (errno != EAGAIN) fail_call("accept");
}

bool is_far_end(int fd) { return far_ends[fd]; }

double turn(Step step) {
  struct epoll_event events[MAX_EVENTS];
  double work = 0;
  int ready = epoll_wait(poller, events, MAX_EVENTS, 100);
  for (int i = 0; i < ready; i++) {
    if (events[i].data.fd == sink) {
      accept_far_ends();
    } else {
      work += step(events[i].data.fd, events[i].events);
    }
  }
  return work;
}

double run_for(Step step, double seconds) {
  double work = 0;
  for (double end = now() + seconds; now() < end;) work += turn(step);
  return work;
}

void measure(Step step) {
  run_for(step, settings.warmup);
  double cpu_before = server_cpu_seconds();
  double work = run_for(step, settings.seconds);
  double cpu = server_cpu_seconds() - cpu_before;
  if (work == 0) fail("no work was completed");
  report(work / cpu, cpu / settings.seconds);
}
