from rig.data import snapshot
from rig.model import Player


def test_random_calls_match_a_local_directory_and_reach_the_other_laptop(pair, tmp_path, seed):
    ann, bob, settle = pair
    for round_, (writer, reader) in enumerate([(ann, bob), (bob, ann), (ann, bob)]):
        mounted, local = Player(writer, f"{seed}/{round_}"), Player(tmp_path, f"{seed}/{round_}")
        try:
            for step in range(1000):
                assert mounted.step() == local.step(), f"round {round_}, step {step}"
        finally:
            mounted.close()
            local.close()
        before = snapshot(writer, times=True)
        settle()
        assert snapshot(reader) == snapshot(tmp_path) != {}
        assert snapshot(reader, times=True) == snapshot(writer, times=True)
        assert {name: facts for name, facts in before.items() if "content" in facts}.items() <= snapshot(
            reader, times=True
        ).items()
