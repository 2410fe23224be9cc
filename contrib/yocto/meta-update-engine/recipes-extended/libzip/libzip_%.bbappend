# For nativesdk-update-engine.
BBCLASSEXTEND += "nativesdk"
