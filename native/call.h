#pragma once

#include <napi.h>

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>

namespace bufduplex {

// The arguments of one call from JavaScript. An argument of the wrong type reads as a value that every
// call refuses. No accessor but read_elements runs JavaScript, so the memory that bytes() returns stays valid for the
// call.
class Call {
 public:
  explicit Call(const Napi::CallbackInfo& info) : info_(info) {}

  [[nodiscard]] Napi::Env env() const { return info_.Env(); }
  [[nodiscard]] size_t size() const { return info_.Length(); }
  [[nodiscard]] Napi::Value value(size_t index) const { return info_[index]; }

  [[nodiscard]] int integer(size_t index) const {
    int32_t value = INT32_MIN;
    napi_get_value_int32(env(), info_[index], &value);
    return value;
  }

  [[nodiscard]] bool flag(size_t index) const {
    bool value = false;
    napi_get_value_bool(env(), info_[index], &value);
    return value;
  }

  [[nodiscard]] std::string text(size_t index) const {
    return info_[index].IsString() ? info_[index].As<Napi::String>().Utf8Value() : std::string();
  }

  // Empty for detached memory.
  [[nodiscard]] std::span<std::byte> bytes(napi_value view) const {
    void* data = nullptr;
    size_t size = 0;
    // Early releases of Node 20 abort if napi_get_buffer_info is given anything but a view.
    bool is_view = false;
    napi_is_buffer(env(), view, &is_view);
    if (!is_view || napi_get_buffer_info(env(), view, &data, &size) != napi_ok || data == nullptr) return {};
    return {static_cast<std::byte*>(data), size};
  }

  // -1 unless it is a number.
  [[nodiscard]] int64_t large_integer(size_t index) const {
    int64_t value = -1;
    napi_get_value_int64(env(), info_[index], &value);
    return value;
  }

  // Empty if out of bounds.
  static std::span<std::byte> slice(std::span<std::byte> whole, int64_t offset, int length) {
    if (offset < 0 || length < 0 || static_cast<size_t>(offset) + static_cast<size_t>(length) > whole.size()) return {};
    return whole.subspan(static_cast<size_t>(offset), static_cast<size_t>(length));
  }

  // Reading an element can run a getter, which could close a socket or detach a view. So this comes before any
  // socket is looked up or any pointer taken.
  [[nodiscard]] bool read_elements(size_t index, std::span<napi_value> elements) const {
    for (uint32_t at = 0; at < elements.size(); ++at) {
      if (napi_get_element(env(), info_[index], at, &elements[at]) != napi_ok) return false;
    }
    return true;
  }

  // Counts and errors fit in 32 bits: the kernel moves less than 2 GiB in a call.
  [[nodiscard]] Napi::Value result(int64_t count_or_error) const {
    napi_value value = nullptr;
    napi_create_int32(env(), static_cast<int32_t>(count_or_error), &value);
    return {env(), value};
  }

 private:
  const Napi::CallbackInfo& info_;
};

}  // namespace bufduplex
