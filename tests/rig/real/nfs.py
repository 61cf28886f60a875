"""Debian's NFS server and client, unmodified, in a network namespace of the lab's."""

import subprocess

from rig.real.lab import TIMEOUT_S, wait_until
from roamfs.experiments.real.namespaces import SERVER_IP

_CONFIG = """
NFS_CORE_PARAM {{ Protocols = 3, 4; mount_path_pseudo = true; Enable_NLM = false; Enable_RQUOTA = false; }}
NFSV4 {{ Graceless = true; RecoveryRoot = "{root}"; Only_Numeric_Owners = true; }}
NFS_KRB5 {{ Active_krb5 = false; }}
EXPORT {{
    Export_Id = 1; Path = "{folder}"; Pseudo = /lab; Access_Type = RW; Squash = No_root_squash; SecType = sys;
    Attr_Expiration_Time = 0; FSAL {{ Name = VFS; }}
}}
MDCACHE {{ Dir_Chunk = 0; }}
"""


class Export:
    def __init__(self, lab, folder):
        self._lab, self._root = lab, lab.root / "ganesha"
        self._root.mkdir()
        (self._root / "conf").write_text(_CONFIG.format(root=self._root, folder=folder))
        files = [
            word
            for flag, name in zip("fLp", ("conf", "log", "pid"), strict=True)
            for word in (f"-{flag}", self._root / name)
        ]
        # With a /run and processes of its own, it keeps off this machine's D-Bus and rpcbind, and leaves nothing.
        script = 'mount -t tmpfs none /run && mkdir /run/rpcbind && rpcbind && exec "$@"'
        private = "unshare", "--mount", "--pid", "--kill-child", "sh", "-c", script, "-"
        self._server = subprocess.Popen([*lab.inside("server"), *private, "ganesha.nfsd", "-F", *files])

    def __enter__(self):
        try:
            wait_until(
                lambda: self._server.poll() is not None or not self._run("nfs-ls", self._url("")).returncode, "NFS"
            )
            assert self._server.poll() is None, (self._root / "log").read_text()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._server.kill()
        self._server.wait()

    def read(self, name):
        done = self._run("nfs-cat", self._url(name))
        return None if done.returncode else done.stdout

    def write(self, name, content):
        """nfs-cp makes new files only."""
        (self._root / "source").write_bytes(content)
        done = self._run("nfs-cp", self._root / "source", self._url(name))
        assert not done.returncode, done.stderr

    def _url(self, name):
        return f"nfs://{SERVER_IP}/lab/{name}"

    def _run(self, *words):
        return subprocess.run(
            [*self._lab.inside("desktop"), *words], capture_output=True, timeout=TIMEOUT_S, check=False
        )
