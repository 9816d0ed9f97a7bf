#!/bin/busybox sh
# The guest's first process. It runs /job on the host's files; what that writes stays in memory.
/bin/busybox --install -s /bin
set -e
for name in netfs 9pnet 9pnet_virtio 9p overlay i2c-dev pinctrl_rp1 can can-raw can-dev vcan; do
    insmod "/modules/$name.ko"
done
ip link add dev vcan0 type vcan
ip link set vcan0 up
mkdir /host /changes /guest
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work guest /guest
mount -t devtmpfs dev /guest/dev
mount -t proc proc /guest/proc
mount -t sysfs sys /guest/sys
set +e
chroot /guest /bin/bash -c "$(cat /job)"
echo "GUEST-EXIT $?"
poweroff -f
