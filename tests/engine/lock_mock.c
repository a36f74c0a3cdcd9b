/* Preloaded in place of flock(2). FLOCK_ERRNO makes every call fail with that number. With 0, a lock is seen only by
   processes with the same FLOCK_NODE, as on a mount whose locks do not leave the node. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

int flock(int descriptor, int operation) {
    int number = atoi(getenv("FLOCK_ERRNO"));
    if (number) {
        errno = number;
        return -1;
    }
    struct stat status;
    char path[4096];
    const char *node = getenv("FLOCK_NODE");
    fstat(descriptor, &status);
    snprintf(path, sizeof path, "%s/%s-%lu", getenv("FLOCK_FOLDER"), node ? node : "", (unsigned long)status.st_ino);
    /* The stand-in stays open, so the lock lasts as long as the process. */
    return syscall(SYS_flock, open(path, O_RDWR | O_CREAT, 0600), operation);
}
