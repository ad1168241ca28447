"""A study long enough to be disturbed while it runs."""

STUDY = {"preset": "risk_vs_eta", "trials": 16, "seed": 3}


def assert_ends_as(server, path, expected):
    job = server.finished(path)
    assert (job["status"], job["progress"]) == ("succeeded", {"done": 96, "total": 96})
    assert job["results"] == expected
