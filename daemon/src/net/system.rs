//! The socket calls that no crate of ours wraps safely.
#![allow(unsafe_code, reason = "system calls")]

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::ptr;

use nix::libc::{self, c_int};
use socket2::{SockAddr, Socket};

/// How many messages one call may bring, each of them one datagram or several coalesced.
pub(super) const SLOTS: usize = 64;
pub(super) const SLOT_LEN: usize = 1 << 16;

/// What the kernel says of one message.
#[derive(Clone, Copy, Default)]
pub(super) struct Message {
    pub(super) len: usize,
    /// The length of each datagram but the last.
    pub(super) stride: usize,
    /// The socket's count of drops so far, if there were any.
    pub(super) drops: Option<u32>,
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Waits for one message, and takes as many as are there, each into its slot of `slots`.
///
/// nix's `recvmmsg` does not reset the room for control messages between calls, so it would lose them.
pub(super) fn receive_many(
    socket: &Socket,
    slots: &mut [u8],
    messages: &mut Vec<Message>,
) -> io::Result<()> {
    let mut controls = [[0u64; 8]; SLOTS];
    // SAFETY: both are plain C structures, for which all zeros is a valid value.
    let (mut parts, mut headers): ([libc::iovec; SLOTS], [libc::mmsghdr; SLOTS]) =
        unsafe { std::mem::zeroed() };
    let rows = slots
        .chunks_exact_mut(SLOT_LEN)
        .zip(&mut parts)
        .zip(&mut controls)
        .zip(&mut headers);
    let offered = rows.len();
    for (((slot, part), control), header) in rows {
        (part.iov_base, part.iov_len) = (slot.as_mut_ptr().cast(), slot.len());
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (part, 1);
        header.msg_hdr.msg_controllen = size_of_val(control) as _;
        header.msg_hdr.msg_control = control.as_mut_ptr().cast();
    }
    // SAFETY: the first `offered` headers point at buffers of the stated lengths, which outlive the call.
    let count = checked(unsafe {
        libc::recvmmsg(
            socket.as_raw_fd(),
            headers.as_mut_ptr(),
            offered as _,
            libc::MSG_WAITFORONE as _,
            ptr::null_mut(),
        )
    })?;
    for header in &headers[..count] {
        let len = header.msg_len as usize;
        let mut message = Message {
            len,
            stride: len,
            drops: None,
        };
        // SAFETY: the kernel wrote well-formed control messages, and both kinds read hold four bytes.
        unsafe {
            let mut control = libc::CMSG_FIRSTHDR(&header.msg_hdr);
            while !control.is_null() {
                let value = || libc::CMSG_DATA(control).cast::<u32>().read_unaligned();
                match ((*control).cmsg_level, (*control).cmsg_type) {
                    (libc::SOL_UDP, libc::UDP_GRO) => message.stride = value() as usize,
                    (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => message.drops = Some(value()),
                    _ => {}
                }
                control = libc::CMSG_NXTHDR(&header.msg_hdr, control);
            }
        }
        messages.push(message);
    }
    Ok(())
}

/// Sends the first datagrams of `batch`, and says how many.
pub(super) fn send_many(
    socket: &Socket,
    to: &SockAddr,
    batch: &[u8],
    datagram_len: usize,
) -> io::Result<usize> {
    // SAFETY: both are plain C structures, for which all zeros is a valid value.
    let (mut parts, mut headers): ([libc::iovec; SLOTS], [libc::mmsghdr; SLOTS]) =
        unsafe { std::mem::zeroed() };
    let rows = batch.chunks(datagram_len).zip(&mut parts).zip(&mut headers);
    let count = rows.len();
    for ((datagram, part), header) in rows {
        (part.iov_base, part.iov_len) = (datagram.as_ptr().cast_mut().cast(), datagram.len());
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (part, 1);
        (header.msg_hdr.msg_name, header.msg_hdr.msg_namelen) =
            (to.as_ptr().cast_mut().cast(), to.len());
    }
    // SAFETY: the first `count` headers point at live buffers, which the call only reads.
    checked(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count as _, 0) })
}

/// Joins `group` for one sender only (RFC 3678), in either family.
pub(super) fn join_source(
    socket: &Socket,
    group: IpAddr,
    source: IpAddr,
    interface: u32,
) -> io::Result<()> {
    let store = |address: IpAddr, storage: &mut libc::sockaddr_storage| {
        let address = SockAddr::from(SocketAddr::new(address, 0));
        // SAFETY: any socket address fits the storage, and the two do not overlap.
        unsafe {
            ptr::copy_nonoverlapping(
                address.as_ptr().cast::<u8>(),
                ptr::from_mut(storage).cast(),
                address.len() as usize,
            )
        }
    };
    // SAFETY: a plain C structure, for which all zeros is a valid value.
    let mut request: libc::group_source_req = unsafe { std::mem::zeroed() };
    request.gsr_interface = interface;
    store(group, &mut request.gsr_group);
    store(source, &mut request.gsr_source);
    let level = if group.is_ipv4() {
        libc::IPPROTO_IP
    } else {
        libc::IPPROTO_IPV6
    };
    set_option(socket, level, libc::MCAST_JOIN_SOURCE_GROUP, &request)
}

/// Sends IPv4 multicast through the interface with this index, from `source` unless it is unspecified.
pub(super) fn send_multicast_through(
    socket: &Socket,
    interface: u32,
    source: Ipv4Addr,
) -> io::Result<()> {
    let request = libc::ip_mreqn {
        imr_multiaddr: libc::in_addr { s_addr: 0 },
        imr_address: libc::in_addr {
            s_addr: source.to_bits().to_be(),
        },
        imr_ifindex: interface as c_int,
    };
    set_option(socket, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &request)
}

fn set_option<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (pointer, len) = (ptr::from_ref(value).cast(), size_of::<T>() as _);
    // SAFETY: the call only reads the value, whose length is given.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, len) }).map(drop)
}

/// The MTU of a connected socket's route.
pub(super) fn path_mtu(socket: &Socket, is_ipv4: bool) -> io::Result<u32> {
    let (level, name) = if is_ipv4 {
        (libc::IPPROTO_IP, libc::IP_MTU)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_MTU)
    };
    let (mut mtu, mut len) = (0u32, size_of::<u32>() as libc::socklen_t);
    // SAFETY: the option writes one integer, and `len` says that there is room for it.
    checked(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            name,
            ptr::from_mut(&mut mtu).cast(),
            &mut len,
        )
    })?;
    Ok(mtu)
}
