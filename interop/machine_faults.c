/* Loaded into an agent with LD_PRELOAD, to stand in for a machine with a fault.
 *
 * STALL_WHILE names a file. While it exists, every write of a database and every sync hangs.
 * STALL_IN names a folder. Only its files then hang, and their reads too.
 * KILL_AT_WRITE counts those writes and syncs, and kills the agent before the one with this number.
 * NO_SHARED_MAPPING makes files seem to be on JFFS2, which cannot map them for writing.
 * NO_IPV6 makes the kernel seem to have been built without IPv6.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_in(int file, const char *folder)
{
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return readlink(link, path, sizeof path - 1) > 0 && strncmp(path, folder, strlen(folder)) == 0;
}

static void stall(int file)
{
    const char *flag = getenv("STALL_WHILE"), *folder = getenv("STALL_IN");
    while (flag && access(flag, F_OK) == 0 && (!folder || is_in(file, folder)))
        usleep(10000);
}

static void before_write(int file)
{
    static _Atomic int writes;
    const char *last = getenv("KILL_AT_WRITE");
    if (last && ++writes == atoi(last))
        raise(SIGKILL);
    stall(file);
}

ssize_t pread64(int file, void *bytes, size_t count, off64_t offset)
{
    if (getenv("STALL_IN"))
        stall(file);
    return syscall(SYS_pread64, file, bytes, count, offset);
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset)
{
    before_write(file);
    return syscall(SYS_pwrite64, file, bytes, count, offset);
}

int fsync(int file)
{
    before_write(file);
    return syscall(SYS_fsync, file);
}

void *mmap64(void *address, size_t length, int protection, int flags, int file, off64_t offset)
{
    if (file >= 0 && flags & MAP_SHARED && protection & PROT_WRITE && getenv("NO_SHARED_MAPPING")) {
        errno = EINVAL;
        return MAP_FAILED;
    }
    return (void *)syscall(SYS_mmap, address, length, protection, flags, file, offset);
}

int socket(int family, int type, int protocol)
{
    if (family == AF_INET6 && getenv("NO_IPV6")) {
        errno = EAFNOSUPPORT;
        return -1;
    }
    return syscall(SYS_socket, family, type, protocol);
}
