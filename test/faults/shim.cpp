// An LD_PRELOAD library that makes the addon's system calls fail, and counts them. Node's own calls pass through.
//
// SHIM_FAULTS is a list of call:fault:percent, such as "recv:4:30 send:0:50". A fault is an errno, or 0 for a short
// count. The first call always fails, so that even a rare one is tested. At exit, standard error gets a line
// "shim CALL CALLS FAULTS" for each call. Only one thread may use the addon.

#include <dlfcn.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <sstream>
#include <string>
#include <vector>

namespace {

constexpr int kShort = 0;

unsigned roll(size_t sides) {
  static std::minstd_rand random;
  return random() % sides;
}

bool is_in_addon(const void* code) {
  Dl_info info{};
  return dladdr(code, &info) != 0 && std::strstr(info.dli_fname, "bufduplex.node") != nullptr;
}

// The faults and counts of one kind of call.
class Hook {
 public:
  explicit Hook(const char* name) : name_(name) {
    const char* setting = std::getenv("SHIM_FAULTS");  // NOLINT(concurrency-mt-unsafe)
    std::string rules = setting == nullptr ? "" : setting;
    std::replace(rules.begin(), rules.end(), ':', ' ');
    std::istringstream words(rules);
    std::string call;
    for (Rule rule{}; words >> call >> rule.fault >> rule.percent;) {
      if (call == name) rules_.push_back(rule);
    }
  }
  Hook(const Hook&) = delete;
  Hook& operator=(const Hook&) = delete;
  ~Hook() {
    if (calls_ > 0) dprintf(STDERR_FILENO, "shim %s %ld %ld\n", name_, calls_, faults_);
  }

  // Returns true, with errno set, to fail the call. Otherwise it may lower `size`.
  bool fails(size_t* size = nullptr) {
    ++calls_;
    const auto strikes = [&](Rule each) { return faults_ == 0 || roll(100) < each.percent; };
    const auto rule = std::find_if(rules_.begin(), rules_.end(), strikes);
    if (rule == rules_.end()) return false;
    if (rule->fault != kShort) {
      ++faults_;
      errno = rule->fault;
      return true;
    }
    if (size != nullptr && *size > 1) {
      ++faults_;
      *size = 1 + roll(roll(4) == 0 ? std::min<size_t>(*size - 1, 8) : *size - 1);
    }
    return false;
  }

 private:
  struct Rule {
    int fault;
    unsigned percent;
  };

  const char* name_;
  std::vector<Rule> rules_;
  long calls_ = 0;
  long faults_ = 0;
};

// No kernel asks a reader to wait once the peer has ended or reset, since nothing more can come.
bool receive_fails(int fd, size_t* size) {
  static Hook hook("recv");
  pollfd input{fd, POLLRDHUP, 0};
  return hook.fails(size) && (errno != EAGAIN || poll(&input, 1, 0) == 0);
}

bool send_fails(int /*fd*/, size_t* size) {
  static Hook hook("send");
  return hook.fails(size);
}

template <typename Function>
Function* next(Function* /*own*/, const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

template <typename Call>
ssize_t vectored(decltype(send_fails) fails, int fd, msghdr message, Call call) {
  std::vector<iovec> parts(message.msg_iov, message.msg_iov + message.msg_iovlen);
  size_t size = 0;
  for (const iovec& part : parts) size += part.iov_len;
  if (fails(fd, &size)) return -1;
  for (iovec& part : parts) {
    part.iov_len = std::min(part.iov_len, size);
    size -= part.iov_len;
  }
  message.msg_iov = parts.data();
  return call(&message);
}

}  // namespace

#define FROM_ADDON is_in_addon(__builtin_return_address(0))

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's names are reserved.
extern "C" {

ssize_t recv(int fd, void* target, size_t size, int flags) {
  static auto* const real = next(recv, "recv");
  return FROM_ADDON && receive_fails(fd, &size) ? -1 : real(fd, target, size, flags);
}

ssize_t recvmsg(int fd, msghdr* message, int flags) {
  static auto* const real = next(recvmsg, "recvmsg");
  if (!FROM_ADDON) return real(fd, message, flags);
  return vectored(receive_fails, fd, *message, [&](msghdr* cut) { return real(fd, cut, flags); });
}

ssize_t send(int fd, const void* bytes, size_t size, int flags) {
  static auto* const real = next(send, "send");
  return FROM_ADDON && send_fails(fd, &size) ? -1 : real(fd, bytes, size, flags);
}

ssize_t sendmsg(int fd, const msghdr* message, int flags) {
  static auto* const real = next(sendmsg, "sendmsg");
  if (!FROM_ADDON) return real(fd, message, flags);
  return vectored(send_fails, fd, *message, [&](msghdr* cut) { return real(fd, cut, flags); });
}

ssize_t splice(int from, loff_t* from_offset, int to, loff_t* to_offset, size_t size, unsigned flags) {
  static auto* const real = next(splice, "splice");
  static Hook hook("splice");
  return FROM_ADDON && hook.fails(&size) ? -1 : real(from, from_offset, to, to_offset, size, flags);
}

int pipe2(int* fds, int flags) noexcept {
  static auto* const real = next(pipe2, "pipe2");
  static Hook hook("pipe2");
  return FROM_ADDON && hook.fails() ? -1 : real(fds, flags);
}

int accept4(int fd, sockaddr* peer, socklen_t* size, int flags) {
  static auto* const real = next(accept4, "accept4");
  static Hook hook("accept");
  return FROM_ADDON && hook.fails() ? -1 : real(fd, peer, size, flags);
}

int socket(int family, int type, int protocol) noexcept {
  static auto* const real = next(socket, "socket");
  static Hook hook("socket");
  return FROM_ADDON && hook.fails() ? -1 : real(family, type, protocol);
}

// An interrupted connect has started all the same.
int connect(int fd, const sockaddr* address, socklen_t size) {
  static auto* const real = next(connect, "connect");
  static Hook hook("connect");
  if (!FROM_ADDON || !hook.fails()) return real(fd, address, size);
  if (errno != EINTR) return -1;
  real(fd, address, size);
  errno = EINTR;
  return -1;
}

}  // extern "C"
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
