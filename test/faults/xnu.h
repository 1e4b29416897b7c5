#pragma once

// What macOS declares and Linux does not. The portable build includes this first, and so compiles its macOS code;
// xnu.cpp gives these their meaning.

#include <cstdint>

#define SO_NWRITE 0x1024
#define SO_NP_EXTENSIONS 0x1083
#define SONPX_SETOPTSHUT 0x1

struct so_np_extensions {  // NOLINT(readability-identifier-naming)
  uint32_t npx_flags;
  uint32_t npx_mask;
};
