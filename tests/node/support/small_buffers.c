// Makes a process see a host whose net.core.rmem_max and wmem_max are 212,992, and on which it lacks CAP_NET_ADMIN.
// It is loaded by LD_PRELOAD, because those sysctls apply to the whole machine and cannot be set for a namespace.

#define _GNU_SOURCE
#include <errno.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static const int cap = 212992;

int setsockopt(int socket, int level, int name, const void *value, socklen_t size) {
    if (level == SOL_SOCKET && (name == SO_SNDBUFFORCE || name == SO_RCVBUFFORCE)) {
        errno = EPERM;
        return -1;
    }
    if (level == SOL_SOCKET && (name == SO_SNDBUF || name == SO_RCVBUF) && *(const int *)value > cap) {
        value = &cap;
    }
    return syscall(SYS_setsockopt, socket, level, name, value, size);
}
