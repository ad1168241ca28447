import { setUpEstimates } from "./estimate.js";
import { setUpStudies } from "./study.js";

setUpEstimates();
setUpStudies();
