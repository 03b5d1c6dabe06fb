"""Reads `cargo metadata`, and prints each public feature with the others that it turns on."""

import json
import sys


def implied(features, name):
    own = (other for other in features[name] if other in features)
    return {name}.union(*(implied(features, other) for other in own))


for package in json.load(sys.stdin)["packages"]:
    if package["name"] in ("tower-keycloak", "tower-keycloak-testkit"):
        for name in package["features"]:
            for other in implied(package["features"], name):
                print(f"the feature {name} of {package['name']} gives {other}")
