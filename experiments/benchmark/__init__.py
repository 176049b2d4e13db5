"""jaxrisk beside its peers, in one run. Install them with: pip install -e '.[benchmark]'"""
