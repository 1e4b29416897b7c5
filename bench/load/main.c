// load MODE PORT PID SINK_PORT CONNS BYTES DEPTH WARMUP SECONDS
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "load.h"

enum { GRACE_SECONDS = 30, MAX_MESSAGE = 1 << 26 };

Settings settings;

static const struct {
  const char* name;
  void (*run)(void);
} modes[] = {
    {"echo", run_echo},           {"websocket", run_websocket},
    {"bulk", run_bulk},           {"bulk-send", run_bulk_send},
    {"churn", run_churn},         {"idle", run_idle},
    {"latency", run_latency},     {"tunnel", run_tunnel},
    {"broadcast", run_broadcast}, {"stalled", run_stalled},
    {"download", run_download},   {"rate", run_rate},
    {"throttled", run_throttled}, {"websocket-idle", run_websocket_idle},
};

static double number(const char* text, double min, double max) {
  char* end = NULL;
  double value = strtod(text, &end);
  if (end == text || *end || !(value >= min && value <= max)) fail("an argument is not a number in its range");
  return value;
}

int main(int argc, char** argv) {
  if (argc != 10) fail("usage: load MODE PORT PID SINK_PORT CONNS BYTES DEPTH WARMUP SECONDS");
  settings = (Settings){
      .port = (int)number(argv[2], 1, UINT16_MAX),
      .pid = (int)number(argv[3], 1, INT32_MAX),
      .sink_port = (int)number(argv[4], 0, UINT16_MAX),
      .conns = (int)number(argv[5], 1, MAX_FD),
      .bytes = (int)number(argv[6], 1, MAX_MESSAGE),
      .depth = (int)number(argv[7], 1, 1024),
      .warmup = number(argv[8], 0, 60),
      .seconds = number(argv[9], 0.01, 600),
  };
  (void)signal(SIGPIPE, SIG_IGN);
  alarm((unsigned)(2 * (settings.warmup + settings.seconds)) + GRACE_SECONDS);  // A stalled server ends the run.
  open_loop();
  for (size_t i = 0; i < sizeof modes / sizeof *modes; i++) {
    if (strcmp(argv[1], modes[i].name) != 0) continue;
    modes[i].run();
    return 0;
  }
  fail("unknown mode");
}
