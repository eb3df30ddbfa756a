# What `cmake --install` and CPack make.
