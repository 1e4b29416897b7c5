#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <utility>

namespace bufduplex {

// Removes the file that a Unix listener made, unless the path has come to name another file.
// Destroy it before the socket: the open socket keeps the inode number from being reused.
class SocketFile {
 public:
  explicit SocketFile(std::string absolute_path) : path_(std::move(absolute_path)), made_(identify()) {}
  SocketFile(const SocketFile&) = delete;
  SocketFile& operator=(const SocketFile&) = delete;

  ~SocketFile() {
    if (made_ && identify() == made_) ::unlink(path_.c_str());
  }

 private:
  // A file's device and inode.
  using Identity = std::array<uint64_t, 3>;

  // Empty unless the path names a socket.
  [[nodiscard]] std::optional<Identity> identify() const {
#ifdef __GLIBC__
    // lstat would need glibc 2.33, which is newer than Node needs.
    struct statx file {};
    const int result = ::statx(AT_FDCWD, path_.c_str(), AT_SYMLINK_NOFOLLOW, STATX_TYPE | STATX_INO, &file);
    if (result != 0 || !S_ISSOCK(file.stx_mode)) return std::nullopt;
    return Identity{file.stx_dev_major, file.stx_dev_minor, file.stx_ino};
#else
    struct stat file {};
    if (::lstat(path_.c_str(), &file) != 0 || !S_ISSOCK(file.st_mode)) return std::nullopt;
    return Identity{0, static_cast<uint64_t>(file.st_dev), file.st_ino};
#endif
  }

  std::string path_;
  std::optional<Identity> made_;
};

}  // namespace bufduplex
