// Preloaded into a server. A sync of a file in DIR hangs while DIR.hangs exists, and fails while DIR.full does.
#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_marked(int descriptor, const char *suffix) {
  char link[32], path[PATH_MAX + 16] = {0};
  snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
  char *slash = readlink(link, path, PATH_MAX) > 0 ? strrchr(path, '/') : NULL;
  return slash && strcpy(slash, suffix) && access(path, F_OK) == 0;
}

static int sync_file(long call, int descriptor) {
  while (is_marked(descriptor, ".hangs")) usleep(20000);
  if (!is_marked(descriptor, ".full")) return syscall(call, descriptor);
  errno = ENOSPC;
  return -1;
}

int fsync(int descriptor) { return sync_file(SYS_fsync, descriptor); }
int fdatasync(int descriptor) { return sync_file(SYS_fdatasync, descriptor); }
