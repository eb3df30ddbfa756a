"""Runs Django's own tests of a cache backend, and a few of its users, against CoveyCache.

It is a program, because Django's settings are global. Its arguments are the folder that holds
Django's `cache` tests, and the endpoints.
"""

import sys
import unittest

import django
from django.conf import settings
from django.db import connection
from django.http import HttpResponse
from django.test import TestCase, override_settings
from django.test.utils import setup_test_environment

folder, location = sys.argv[1:]
sys.path.insert(0, folder)
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    INSTALLED_APPS=["cache"],
    SECRET_KEY="test",
    USE_TZ=False,
)
django.setup()

from cache import tests  # noqa: E402
from django.contrib.sessions.backends.cache import SessionStore  # noqa: E402
from django.views.decorators.cache import cache_page  # noqa: E402


@override_settings(
    CACHES=tests.caches_setting_for_tests(
        exclude=tests.redis_excluded_caches,
        BACKEND="covey.django.CoveyCache",
        LOCATION=location,
        OPTIONS={"timeout": 60},
    )
)
class CoveyCacheTests(tests.BaseCacheTests, TestCase):
    def test_sessions(self):
        session = SessionStore()
        session["user"] = 42
        session.save()
        session.cycle_key()
        key = session.session_key
        self.assertEqual(SessionStore(key)["user"], 42)
        session.flush()
        self.assertFalse(session.exists(key))

    def test_cache_page(self):
        view = cache_page(60)(lambda request, text: HttpResponse(text))
        for text in ("first", "second"):
            self.assertEqual(view(self.factory.get("/page"), text).content, b"first")


setup_test_environment()
connection.creation.create_test_db(verbosity=0)
suite = unittest.defaultTestLoader.loadTestsFromTestCase(CoveyCacheTests)
result = unittest.TextTestRunner().run(suite)
print(result.testsRun, *sorted(test.id().rpartition(".")[2] for test, _ in result.skipped))
sys.exit(not result.wasSuccessful())
