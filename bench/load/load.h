// The load generator, which is also the far end behind a relay. Linux, loopback only, bounded in time.
#ifndef BENCH_LOAD_H_
#define BENCH_LOAD_H_

#include <stdbool.h>
#include <stdint.h>

enum { MAX_FD = 1 << 16, CHUNK = 1 << 18 };

typedef struct {
  int port;       // of the server under test
  int pid;        // of the same
  int sink_port;  // where a relay forwards to, or 0
  int conns;
  int bytes;  // in a message
  int depth;  // messages in flight on a connection
  double warmup;
  double seconds;
} Settings;

extern Settings settings;

// The modes. Each prints one line of JSON: its figure, and the share of a core that the server used.
void run_echo(void);
void run_websocket(void);
void run_bulk(void);
void run_bulk_send(void);
void run_churn(void);
void run_tunnel(void);
void run_broadcast(void);
void run_idle(void);
void run_websocket_idle(void);
void run_stalled(void);
void run_latency(void);
void run_download(void);
void run_rate(void);
void run_throttled(void);

// echo.c

int dial_websocket(void);

// meter.c

_Noreturn void fail(const char* why);
_Noreturn void fail_call(const char* call);
double now(void);
double server_cpu_seconds(void);
long server_resident_bytes(void);
void report(double figure, double busy);

// message.c

typedef struct {
  char* bytes;
  long size;
} Message;

Message make_lines(long bytes, long count);
Message make_frame(Message payload, bool masked);
void send_whole(int fd, Message message);
// Reads once, and checks the bytes against `expected` from `offset` on. Returns their count, or 0 at the end.
long receive_part(int fd, Message expected, long offset);
void receive_whole(int fd, Message expected);

// link.c

void link_open(int fd);
long link_send(int fd, const char* bytes, long size, int flags);
long link_receive(int fd, char* target, long size);
int link_end(int fd);
void link_close(int fd);

// loop.c

// Handles the events of one socket, and returns how much work that completed.
typedef double (*Step)(int fd, uint32_t events);

void open_loop(void);
int dial(void);
void watch(int fd, uint32_t events);
void rewatch(int fd, uint32_t events);
void accept_far_ends(void);
bool is_far_end(int fd);
double turn(Step step);
// Returns the work that was completed.
double run_for(Step step, double seconds);
// Warms the server up, then reports the work done per second of its CPU time.
void measure(Step step);

#endif  // BENCH_LOAD_H_
