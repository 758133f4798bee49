//! The comparison as a picture in SVG: a group of bars for each load, with a scale of its own.

use crate::measure::comparison::Compared;
use crate::report::number;
use crate::rig::Proxy;

const WIDTH: usize = 720;
const ROW: usize = 20;
const BARS_FROM: usize = 100;
const LONGEST_BAR: f64 = 540.0;

pub fn svg(loads: &[Compared]) -> String {
    let (mut marks, mut y) = (String::new(), 0);
    for Compared { load, medians } in loads.iter().filter(|compared| compared.load.is_throughput()) {
        y += ROW * 3 / 2;
        marks += &format!(
            "<text x=\"12\" y=\"{y}\"><tspan font-weight=\"600\">{}</tspan> · {}</text>\n",
            load.title,
            load.unit()
        );
        let most = medians.iter().map(|(_, figure)| *figure).fold(f64::MIN_POSITIVE, f64::max);
        for (proxy, figure) in medians {
            y += ROW;
            let (length, top) = ((figure / most * LONGEST_BAR).ceil() as usize, y - 12);
            let colour = match proxy {
                Proxy::Overt => "#0b6e5c",
                Proxy::Floor => "#d5dade",
                _ => "#8792a0",
            };
            marks += &format!(
                "<text x=\"12\" y=\"{y}\">{proxy}</text>\
                 <rect x=\"{BARS_FROM}\" y=\"{top}\" width=\"{length}\" height=\"15\" fill=\"{colour}\"/>\
                 <text x=\"{}\" y=\"{y}\">{}</text>\n",
                BARS_FROM + length + 6,
                number(*figure)
            );
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{}\" font-family=\"system-ui, sans-serif\" \
         font-size=\"13\" fill=\"#1c2430\">\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{marks}</svg>\n",
        y + ROW
    )
}
