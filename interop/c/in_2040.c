/* Sets a guest's clock to 2040, unless it is there already, and runs its arguments. A 32-bit `date` cannot. */
#define _FILE_OFFSET_BITS 64
#define _TIME_BITS 64
#include <stdio.h>
#include <time.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    const struct timespec new_year = {.tv_sec = 2208988800};
    if (argc > 1 && (time(NULL) >= new_year.tv_sec || !clock_settime(CLOCK_REALTIME, &new_year)))
        execvp(argv[1], argv + 1);
    perror(argv[0]);
    return 1;
}
