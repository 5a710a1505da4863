"use strict";
{
  const charts = JSON.parse(document.getElementById("chart-data").textContent);
  const font = { family: getComputedStyle(document.body).fontFamily, size: 11, color: "#64748b" };
  const axis = { gridcolor: "#eef1f6", zeroline: false, automargin: true, ticklabelstandoff: 4 };

  document.querySelectorAll(".plot").forEach((plot, index) => {
    const { traces, percent, wide, axes } = charts[index];
    const named = traces.filter((trace) => trace.name);
    const lastStep = traces.reduce((last, trace) => Math.max(last, trace.x?.at(-1)), 0);
    const beside = wide && plot.clientWidth > 440 && traces[0]?.type !== "bar";
    const layout = {
      font,
      margin: { l: 8, r: 8, t: 6, b: 8 },
      barmode: "stack",
      bargap: 0.15,
      hovermode: "x unified",
      hoverlabel: { namelength: -1, bordercolor: "#e2e8f0" },
      showlegend: named.length > 1 || (named.length > 0 && wide),
      legend: {
        traceorder: "normal",
        font: { size: 10 },
        ...(beside ? {} : { orientation: "h", x: 0, y: 1, yanchor: "bottom" }),
      },
      xaxis: {
        ...axis,
        showgrid: false,
        tickformat: "d",
        tickprefix: "step ",
        showtickprefix: "first",
        ...(lastStep < 6 && { dtick: 1 }),
      },
      yaxis: {
        ...axis,
        exponentformat: "e",
        hoverformat: ".4~g",
        ...(percent && { tickformat: ".1~%", hoverformat: ".1%", rangemode: "tozero" }),
      },
    };
    if (axes) {
      layout.xaxis = { ...axis, title: { text: axes[0] } };
      layout.yaxis.title = { text: axes[1] };
      Object.assign(layout, { hovermode: "closest", barmode: "group" });
    }
    Plotly.newPlot(plot, traces, layout, { responsive: true, displayModeBar: false });
  });
}
