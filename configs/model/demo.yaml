# The demo's tiny model, which comes with craft. It knows only the household games.
path: ${packaged:demo/model}
