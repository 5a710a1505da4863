path: ${packaged:demo/model}
