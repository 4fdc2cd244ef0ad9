/* Loaded into an agent with LD_PRELOAD, to stand in for a machine with a fault.
 *
 * STALL_WHILE names a file. While it exists, every write of a database and every sync hangs.
 * NO_IPV6 makes the kernel seem to have been built without IPv6.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static void stall(void)
{
    const char *flag = getenv("STALL_WHILE");
    while (flag && access(flag, F_OK) == 0)
        usleep(10000);
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset)
{
    stall();
    return syscall(SYS_pwrite64, file, bytes, count, offset);
}

int fsync(int file)
{
    stall();
    return syscall(SYS_fsync, file);
}

int socket(int family, int type, int protocol)
{
    if (family == AF_INET6 && getenv("NO_IPV6")) {
        errno = EAFNOSUPPORT;
        return -1;
    }
    return syscall(SYS_socket, family, type, protocol);
}
