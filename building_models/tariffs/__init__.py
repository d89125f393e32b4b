"""The one tariff model, which plans, reports, back-tests and bills all use."""
