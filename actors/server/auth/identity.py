"""A new server's folder, its secrets, and the invites made from them."""

import contextlib
import datetime
import hashlib
import secrets
import socket
import ssl
from dataclasses import dataclass, field

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.wire.address import DEFAULT_PORT, Address
from roamfs.actors.wire.invite import Invite, Ticket
from roamfs.storage.errors import Damaged, Invalid
from roamfs.storage.ids import IdAllocator
from roamfs.storage.io import files
from roamfs.storage.io.disk import Disk
from roamfs.storage.volume.cluster_map import ClusterMap, NodeAddress, VolumeAssignment
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder
from roamfs.storage.volume.volume import create_volume

INVITE_LIFETIME_S = 7 * 24 * 3600
_PEM_START = "-----BEGIN CERTIFICATE-----"
_PEM_END = "-----END CERTIFICATE-----"
_KEY_BYTES = 32


@dataclass(frozen=True)
class Identity:
    certificate: bytes = field(repr=False)  # with its private key
    fingerprint: bytes
    key: bytes = field(repr=False)  # signs invites


def found_server(data: DataFolder, env: Environment) -> None:
    """Fill the folder if it is new. One that has lost its map is not new."""
    disk = env.disk
    if files.exists(data.map) or files.exists(data.address):
        data.expect_ready()
    else:
        data.claim(disk)
        with contextlib.closing(data.lock()):
            if not data.volume_names():
                _create_identity(disk, data)
                create_volume(disk, data.volumes / FIRST_VOLUME, env.rng.getrandbits(62), env.clock.now_ns())
            data.save_map(
                disk, ClusterMap(env.rng.getrandbits(48), [NodeAddress()], {FIRST_VOLUME: VolumeAssignment(0)})
            )
    if not files.exists(data.operator_secret):
        disk.replace_file(data.operator_secret, f"{secrets.token_urlsafe(24)}\n".encode(), "identity")


def _create_identity(disk: Disk, data: DataFolder) -> None:
    from cryptography import x509  # needed once in a server's life
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "roamfs")])
    # Laptops pin the certificate itself, so its dates decide nothing.
    builder = x509.CertificateBuilder(
        name,
        name,
        key.public_key(),
        x509.random_serial_number(),
        datetime.datetime(2000, 1, 1),  # noqa: DTZ001
        datetime.datetime(9999, 12, 31),  # noqa: DTZ001
    ).add_extension(x509.SubjectAlternativeName([x509.DNSName("roamfs")]), critical=False)  # for Prometheus
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    disk.replace_file(data.certificate, builder.sign(key, hashes.SHA256()).public_bytes(pem) + private, "identity")
    disk.replace_file(data.invite_key, secrets.token_bytes(_KEY_BYTES), "identity")


def read_identity(data: DataFolder) -> Identity:
    try:
        text = data.certificate.read_text()
        key = data.invite_key.read_bytes()
        certificate = ssl.PEM_cert_to_DER_cert(text[text.index(_PEM_START) : text.index(_PEM_END) + len(_PEM_END)])
        if len(key) == _KEY_BYTES:
            return Identity(text.encode(), hashlib.sha256(certificate).digest(), key)
    except (FileNotFoundError, ValueError):
        pass
    raise Damaged(f"{data.certificate} or {data.invite_key} is missing or damaged; bring both back from a backup")


def last_address(data: DataFolder) -> Address | None:
    try:
        return Address.parse(data.address.read_text())
    except (FileNotFoundError, Invalid):
        return None


def make_invite(
    data: DataFolder, volume: str, *, read_only: bool = False, address: Address | None = None, env: Environment
) -> Invite:
    data.expect_ready()
    if volume not in (volumes := data.read_map().volumes):
        raise Invalid(f"{data.path} has no volume {volume!r}; it has {', '.join(sorted(volumes))}")
    address = address or last_address(data) or Address("127.0.0.1", DEFAULT_PORT)
    if address.is_wildcard:  # every interface is not an address to call
        address = Address(socket.gethostname(), address.port)
    identity = read_identity(data)
    expires_s = env.clock.now_ns() // 10**9 + INVITE_LIFETIME_S
    ticket = Ticket(volume, IdAllocator(env.rng)(), read_only, expires_s)
    return Invite(address, identity.fingerprint, ticket.signed(identity.key))
