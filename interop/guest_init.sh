#!/bin/busybox sh
# shellcheck shell=dash disable=SC2154 # the kernel sets `shared` and `next` from its command line
# The first process of a guest: see guest.py, which puts it into the initramfs.
set -e
/bin/busybox --install -s /bin
export PATH=/bin
mkdir -p /proc /lower /changes /root
mount -t proc none /proc
for module in /modules/*; do insmod "$module"; done

share() { mkdir -p "$2" && mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"; }

share root /lower ro,cache=loose
mount -t tmpfs none /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/lower,upperdir=/changes/upper,workdir=/changes/work none /root
mkdir -p /root/proc /root/sys /root/dev /root/run /root/busybox
mount -t proc none /root/proc
mount -t sysfs none /root/sys
mount -t cgroup2 none /root/sys/fs/cgroup
mkdir /root/sys/fs/cgroup/tests
mount -t bpf none /root/sys/fs/bpf
mount -t devtmpfs none /root/dev
mount -t tmpfs -o mode=755 none /root/run
share modules /root/lib/modules ro,cache=loose
share shared "/root$shared" cache=mmap

cp /bin/busybox /root/busybox/
chroot /root /busybox/busybox --install -s /busybox
echo /busybox/modprobe >/proc/sys/kernel/modprobe
ip link set lo up

# Runs one script for each connection, in the first network namespace. The token keeps the host's other users out.
cat >/root/busybox/serve <<'END'
#!/busybox/sh
read -r given && [ "$given" = "$token" ] && IFS= read -r -d '' script || exit
exec nsenter -t 1 -n /bin/sh -c "$script" 2>&1
END
chmod +x /root/busybox/serve

# The link to the host is in a namespace of its own, where no test sees it or can cut it.
token=$(cat /token)
export token PATH=/usr/sbin:/usr/bin:/sbin:/bin:/busybox
chroot /root /busybox/unshare -n /busybox/sh -ec '
    nsenter -t 1 -n /busybox/ip link set eth0 netns $$
    ip address add 198.51.100.2/24 dev eth0
    ip link set eth0 up
    nc -ll -p 7 -e /busybox/serve &
    until netstat -ltn | grep -q :7; do sleep 0.1; done'
echo guest ready

# With no other init, this one only collects the processes that lose their parents.
[ -z "$next" ] || exec switch_root /root "$next"
exec switch_root /root /busybox/sh -c 'while sleep 3600; do :; done'
