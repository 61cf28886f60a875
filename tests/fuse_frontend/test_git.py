"""Seeded random git commands on two real mounts, together and apart."""

import os
import random
import signal
import subprocess


GIT = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "gc.auto=0"]
SEEDS = "1"
ROUNDS = int(os.environ.get("ROAMFS_GIT_ROUNDS", "1"))


def git(repository, *words, check=True):
    done = subprocess.run([*GIT, "-C", repository, *words], capture_output=True, text=True, timeout=60, check=False)
    assert not (check and done.returncode), (words, done.stdout, done.stderr)
    return done


def check_sound(repository):
    assert git(repository, "fsck", "--full", "--no-dangling").stderr == ""
    git(repository, "status")


class User:
    """Makes commits, and gives none of them up."""

    def __init__(self, laptop, folder, rng):
        self.name, self.repository, self.rng = laptop.name, laptop.point / folder, rng
        self.laptop, self.commits, self.commands = laptop, [], []

    def commit(self):
        name = f"{self.name}{len(self.commits)}"
        (self.repository / name).write_text(name)
        git(self.repository, "add", name)
        summary = git(self.repository, "-c", "core.abbrev=40", "commit", "-m", name).stdout
        self.commits.append(summary.split("]")[0].split()[-1])

    def branch(self):
        """It fails if the name is taken."""
        git(self.repository, "checkout", "-b", self.rng.choice(["one", "two", "team/three"]), check=False)

    def switch(self):
        branches = git(self.repository, "for-each-ref", "--format=%(refname:short)", "refs/heads").stdout.split()
        git(self.repository, "checkout", "--force", self.rng.choice(branches))

    def branch_briefly(self):
        git(self.repository, "branch", f"brief-{self.name}")
        git(self.repository, "branch", "-D", f"brief-{self.name}")

    def gc(self):
        git(self.repository, "gc", "--quiet")

    def pack_refs(self):
        git(self.repository, "pack-refs", "--all")

    def work(self, count):
        commands = [self.commit, self.branch, self.switch, self.branch_briefly, self.gc, self.pack_refs]
        for command in self.rng.choices(commands, [6, 1, 1, 1, 2, 2], k=count):
            self.commands.append(command.__name__)
            command()


def story(users):
    graph = git(users[0].repository, "log", "--all", "--reflog", "--graph", "--oneline", "--decorate").stdout
    conflicts = [f"{conflict['path']}: {conflict['reason']}" for conflict in users[0].laptop.conflicts()]
    return "\n".join([*(f"{user.name}: {user.commands}" for user in users), graph, *conflicts])


def test_every_commit_stays_on_a_branch(shared_lab, seed):
    lab, *laptops = shared_lab
    rng = random.Random(seed)
    users = [User(laptop, f"r{seed}", rng) for laptop in laptops]
    git(laptops[0].point, "init", "--template=", "-b", "main", f"r{seed}")
    users[0].commit()
    for _ in range(ROUNDS):
        for user in rng.sample(users, 2):
            lab.settle(*laptops)
            user.work(1)
        lab.settle(*laptops)
        for user in users:
            user.laptop.pin(f"r{seed}")
        lab.kill_server()
        for user in users:
            user.work(4)
        first, late = rng.sample(laptops, 2)
        if rng.random() < 0.7:  # else their changes arrive mixed
            late.process.send_signal(signal.SIGSTOP)
        try:
            lab.serve()
            first.sync()
        finally:
            late.process.send_signal(signal.SIGCONT)
        lab.settle(*laptops)
        for user in users:
            check_sound(user.repository)
            reachable = git(user.repository, "rev-list", "--branches").stdout.split()
            assert {*users[0].commits, *users[1].commits} <= set(reachable), story(users)
    listed = [conflict["path"] for conflict in laptops[0].conflicts()]
    routine = [path for path in listed if "/objects/" in path or path.endswith((".lock", "packed-refs"))]
    assert not routine, story(users)
