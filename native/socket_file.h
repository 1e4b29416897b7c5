#pragma once

#include <sys/stat.h>
#include <unistd.h>

#include <string>
#include <utility>

namespace bufduplex {

// Removes the file that a Unix listener made, unless the path has come to name another file.
// Destroy it before the socket: the open socket keeps the inode number from being reused.
class SocketFile {
 public:
  explicit SocketFile(std::string absolute_path) : path_(std::move(absolute_path)) {
    if (::lstat(path_.c_str(), &made_) != 0) path_.clear();
  }
  SocketFile(const SocketFile&) = delete;
  SocketFile& operator=(const SocketFile&) = delete;

  ~SocketFile() {
    struct stat now {};
    const bool ours = ::lstat(path_.c_str(), &now) == 0 && now.st_dev == made_.st_dev && now.st_ino == made_.st_ino;
    if (ours && S_ISSOCK(now.st_mode)) ::unlink(path_.c_str());
  }

 private:
  std::string path_;
  struct stat made_ {};
};

}  // namespace bufduplex
