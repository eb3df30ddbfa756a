# Runs while installing, for covey_install_template: writes `template`, filled in, over `output`.

# The prefix may be relative, and is empty for the root.
get_filename_component(prefix "${CMAKE_INSTALL_PREFIX}/" ABSOLUTE)
foreach(path output bindir docdir)
  get_filename_component(${path} "${${path}}" ABSOLUTE BASE_DIR "${prefix}")
endforeach()

# In terms of ${prefix}, so that `pkg-config --define-prefix` follows a tree that has moved.
foreach(path libdir includedir)
  if(NOT IS_ABSOLUTE "${${path}}")
    set(${path} "\${prefix}/${${path}}")
  endif()
endforeach()
string(REPLACE " " "\\ " escaped_prefix "${prefix}")

file(READ "${template}" text)
string(CONFIGURE "${text}" text @ONLY)
file(WRITE "$ENV{DESTDIR}${output}" "${text}")
