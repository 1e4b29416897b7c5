#include "address.h"

#include <arpa/inet.h>
#include <net/if.h>
#include <netinet/in.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <cstddef>
#include <cstdint>

namespace bufduplex {
namespace {

constexpr size_t kPathOffset = offsetof(sockaddr_un, sun_path);

int parse_path(Address& address, const std::string& path) {
  auto& local = reinterpret_cast<sockaddr_un&>(address.storage);
  if (path.empty()) return -EINVAL;
  // A leading NUL names a Linux abstract socket, which has no terminator.
  const bool abstract = path.front() == '\0';
  if (!abstract && path.find('\0') != std::string::npos) return -EINVAL;
  const size_t size = path.size() + (abstract ? 0 : 1);
  if (size > sizeof local.sun_path) return -ENAMETOOLONG;
  local.sun_family = AF_UNIX;
  path.copy(local.sun_path, path.size());
  address.length = static_cast<socklen_t>(kPathOffset + size);
  return 0;
}

// An interface's name or number; 0 if it is neither.
uint32_t parse_zone(const std::string& zone) {
  uint32_t index = if_nametoindex(zone.c_str());
  if (index != 0) return index;
  const char* end = zone.data() + zone.size();
  return std::from_chars(zone.data(), end, index).ptr == end ? index : 0;
}

int parse_host(Address& address, const std::string& host, uint16_t port) {
  // inet_pton would stop at a NUL, and so reach a host other than the one that the caller checked.
  if (host.find('\0') != std::string::npos) return -EINVAL;
  auto& v4 = reinterpret_cast<sockaddr_in&>(address.storage);
  if (inet_pton(AF_INET, host.c_str(), &v4.sin_addr) == 1) {
    v4.sin_family = AF_INET;
    v4.sin_port = htons(port);
    address.length = sizeof v4;
    return 0;
  }
  auto& v6 = reinterpret_cast<sockaddr_in6&>(address.storage);
  const size_t percent = host.find('%');
  if (inet_pton(AF_INET6, host.substr(0, percent).c_str(), &v6.sin6_addr) != 1) return -EINVAL;
  if (percent != std::string::npos) {
    v6.sin6_scope_id = parse_zone(host.substr(percent + 1));
    if (v6.sin6_scope_id == 0) return -ENODEV;
  }
  v6.sin6_family = AF_INET6;
  v6.sin6_port = htons(port);
  address.length = sizeof v6;
  return 0;
}

std::string format_host(int family, const void* host, uint16_t network_port) {
  std::array<char, INET6_ADDRSTRLEN> text{};
  inet_ntop(family, host, text.data(), text.size());
  return std::to_string(ntohs(network_port)) + ' ' + text.data();
}

std::string format_path(const Address& address) {
  const auto& local = reinterpret_cast<const sockaddr_un&>(address.storage);
  const size_t size = std::clamp<size_t>(address.length, kPathOffset, sizeof local) - kPathOffset;
  std::string path(local.sun_path, size);
  // Every byte of an abstract name counts. Where there are none, an unnamed socket's path is all NULs.
  const bool abstract = path.starts_with('\0') && path.find_first_not_of('\0') != std::string::npos;
  if (!abstract) path.resize(std::min(path.find('\0'), size));
  return std::to_string(Address::kPathPort) + ' ' + path;
}

}  // namespace

int Address::parse(const std::string& name, int port) {
  storage = {};
  if (port == kPathPort) return parse_path(*this, name);
  if (port < 0 || port > UINT16_MAX) return -EINVAL;
  return parse_host(*this, name, static_cast<uint16_t>(port));
}

std::string Address::format() const {
  if (family() == AF_INET) {
    const auto& v4 = reinterpret_cast<const sockaddr_in&>(storage);
    return format_host(AF_INET, &v4.sin_addr, v4.sin_port);
  }
  if (family() == AF_INET6) {
    const auto& v6 = reinterpret_cast<const sockaddr_in6&>(storage);
    const std::string text = format_host(AF_INET6, &v6.sin6_addr, v6.sin6_port);
    return v6.sin6_scope_id == 0 ? text : text + '%' + std::to_string(v6.sin6_scope_id);
  }
  return format_path(*this);
}

}  // namespace bufduplex
