{
  "variables": {
    # node-gyp rebuild -- -Dportable=1 builds the plain POSIX path on Linux too.
    "portable%": 0
  },
  "targets": [
    {
      "target_name": "bufduplex",
      "sources": [
        "native/addon.cpp",
        "native/address.cpp",
        "native/block_table.cpp",
        "native/flow.cpp",
        "native/loop.cpp",
        "native/openssl.cpp",
        "native/sys.cpp",
        "native/tls_calls.cpp",
        "native/tls_context.cpp",
        "native/tls_session.cpp",
        "native/calls.cpp"
      ],
      "include_dirs": ["<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_DISABLE_CPP_EXCEPTIONS", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
      "cflags_cc": ["-std=c++20", "-fvisibility=hidden"],
      "xcode_settings": {
        "CLANG_CXX_LANGUAGE_STANDARD": "c++20",
        "GCC_SYMBOLS_PRIVATE_EXTERN": "YES",
        "MACOSX_DEPLOYMENT_TARGET": "11.0"
      },
      "conditions": [
        [
          "OS=='linux' and portable==0",
          { "sources": ["native/platform_linux.cpp"] },
          { "sources": ["native/platform_posix.cpp"] }
        ]
      ]
    }
  ]
}
