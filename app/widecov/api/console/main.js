import { openModel, setUpEstimates } from "./estimate.js";
import { setUpStored } from "./stored.js";
import { openStudy, setUpStudies } from "./study.js";

setUpEstimates();
setUpStudies();
setUpStored({ models: openModel, simulations: openStudy });
